"""Sequential convex programming: its subproblem, starts and bounds, and whether the result fits the data."""
