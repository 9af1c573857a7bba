"""Many fits at a time: the simulation study, the bootstrap, and their summaries."""
