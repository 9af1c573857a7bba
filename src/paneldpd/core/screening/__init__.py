"""The default estimator's screen: which counts and totals lie far beyond the data's own upper tail."""
