"""Covariances, and what small samples and bounds add to intervals."""
