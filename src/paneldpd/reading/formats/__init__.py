"""Files and frames of every kind → a table."""
