# Snakemake applies these to every run of this workflow.
rerun-incomplete: true  # Redo whatever an interrupted run left unfinished.
scheduler: greedy       # The default solves an integer program before every job.
show-failed-logs: true
quiet: [host, reason]   # Not `rules`, which would hide the errors too.
