"""Constraints h(θ) ≥ 0, from text or from a function."""
