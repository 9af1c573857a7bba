"""`fit`, `fit_many` and `Fit`."""
