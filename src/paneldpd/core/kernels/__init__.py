"""The compiled loops behind the objectives. Read `core/objectives` first."""
