"""What users call: `fit`, `fit_many`, `power_sum`, and `Fit` with its warnings and printed form."""
