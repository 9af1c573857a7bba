"""From a model and an estimator to an `Estimate`, the value that all inference reads."""
