"""Rules that choose γ for the paper's estimator: GSM, IWJ and auto."""
