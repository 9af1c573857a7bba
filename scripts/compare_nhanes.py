"""Set the NHANES estimates with the survey's weights beside those without."""

import pandas as pd

from paneldpd.files import write_csv
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_description

with current_job() as job:
    estimates = {}
    for analysis in ("unweighted", "weighted"):
        description = read_description(getattr(job.input, analysis))
        # Each effect's first row is the reported estimator's.
        estimates[analysis] = description["forest"].drop_duplicates("name")
    table = pd.concat(estimates, names=["analysis", None]).reset_index("analysis")
    table = table.sort_values("name", kind="stable")
    write_csv(table, job.output.table)
