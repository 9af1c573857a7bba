"""What follows a fit: intervals, tests, the bootstrap, checks and prediction."""
