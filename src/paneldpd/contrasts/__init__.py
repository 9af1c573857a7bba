"""Comparisons of a factor's levels, overall and within subgroups."""
