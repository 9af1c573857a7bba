"""A fit in words: its warnings, its printed form, and what down-weighting did."""
