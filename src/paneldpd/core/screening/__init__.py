"""The default estimator's screen, which down-weights counts and totals far beyond the data's upper tail.

Read `plain` first: it states the screen for one data set, with the numbers in `constants`. The other modules compute
the same for a batch of data sets, and `screen` is their entry.
"""
