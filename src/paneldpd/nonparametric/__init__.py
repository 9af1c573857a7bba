"""Mean curves and tests of groups, with no model."""
