import pandas as pd

from paneldpd.options import DEFAULT
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frames, read_json, write_csv, write_frame

with current_job() as job:
    tuning, estimates, means = (
        read_json(job.input.tuning),
        read_frames(job.input.estimates),
        read_frames(job.input.means),
    )
    estimates["chosen_by"] = [
        DEFAULT if pd.isna(gamma) else " ".join(rule for rule, chosen in tuning["chosen"].items() if chosen == gamma)
        for gamma in estimates["gamma"]
    ]
    write_frame(estimates, job.output.estimates)
    write_frame(means, job.output.means)
    write_csv(estimates, job.output.estimates_csv)
    write_csv(means, job.output.means_csv)
    criteria = pd.DataFrame(tuning["criteria"], columns=["rule", "gamma", "criterion"])
    write_csv(
        criteria.assign(chosen=criteria["rule"].map(tuning["chosen"]) == criteria["gamma"]), job.output.tuning_csv
    )
