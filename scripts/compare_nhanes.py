import pandas as pd

from paneldpd.files import write_csv
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_description

with current_job() as job:
    answers = {
        name: read_description(getattr(job.input, name))["forest"].drop_duplicates("name")
        for name in ("unweighted", "weighted")
    }
    table = pd.concat(answers, names=["analysis", None]).reset_index("analysis").sort_values("name", kind="stable")
    write_csv(table, job.output.table)
