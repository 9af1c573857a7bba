from functools import cache, partial
from pathlib import Path

import pandas as pd

from paneldpd.files import write_csv
from paneldpd.options import Options
from paneldpd.pipeline.configuration import estimators
from paneldpd.pipeline.jobs import current_job, gamma_of, read_items
from paneldpd.pipeline.storage import read_json, read_stored_panel, write_frame
from paneldpd.reports.analysis import chosen_by, criteria_table, estimates_table, fit_panel, observed_and_fitted

with current_job() as job:
    panel, tuning = read_stored_panel(job.input.panel), read_json(job.input.tuning)
    fits, basis = (
        cache(partial(fit_panel, panel, Options(**job.params.model))),
        [job.digests[job.input.panel], job.params.model],
    )

    def made(kind: str, gamma: str) -> pd.DataFrame:
        return (estimates_table if kind == "estimates" else observed_and_fitted)(fits(gamma_of(gamma)))

    for kind in ("estimates", "means"):
        table = read_items(
            job.cached(
                f"{Path(job.input.panel).parent}/gamma={gamma}/{kind}.parquet",
                [basis, gamma],
                partial(made, kind, gamma),
            )
            for gamma in estimators(job.params.gammas, tuning["chosen"], job.params.gamma)
        )
        table = table.assign(chosen_by=chosen_by(table["gamma"], tuning)) if kind == "estimates" else table
        write_frame(table, getattr(job.output, kind))
        write_csv(table, getattr(job.output, f"{kind}_csv"))
    write_csv(criteria_table(tuning), job.output.tuning_csv)
