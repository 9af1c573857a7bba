"""One class for each model of the counts. Read `family` first. `choice` says which options lead to which."""
