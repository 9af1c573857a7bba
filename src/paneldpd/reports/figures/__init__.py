"""The figures of one analysis."""
