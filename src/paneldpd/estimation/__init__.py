"""Fitting a panel, and what can be asked of a fit."""
