"""Figures. Each takes tables and returns a figure; none fits anything."""
