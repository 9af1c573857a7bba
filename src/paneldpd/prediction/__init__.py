"""Expected counts for new rows, for groups, and for a subject's next interval."""
