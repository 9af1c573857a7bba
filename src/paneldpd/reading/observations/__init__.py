"""Which rows are observations, and which are totals, notes, copies or visits that never took place."""
