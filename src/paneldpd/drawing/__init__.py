"""The style that all figures share, and mean curves."""
