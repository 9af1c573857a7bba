"""What is decided from the data: γ by GSM, IWJ or auto, and the default estimator's screen."""
