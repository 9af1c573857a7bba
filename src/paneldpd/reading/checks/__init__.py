"""Test a reading against the file. What is surely wrong is an error, and what may be is a warning."""
