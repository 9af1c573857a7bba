"""What the workflow needs around the statistics: settings, stored files and a job's log."""
