from functools import cache, partial
from pathlib import Path

import pandas as pd

from paneldpd.estimators import Estimator, choose_estimator, compared_estimators
from paneldpd.files import write_csv
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job, read_items
from paneldpd.pipeline.storage import read_json, read_stored_panel, write_frame
from paneldpd.reports.analysis import chosen_by, criteria_table, estimates_table, fit_panel, observed_and_fitted

TABLES = {"estimates": estimates_table, "means": observed_and_fitted}

with current_job() as job:
    tuning = read_json(job.input.tuning)
    options = Options(**job.params.model)
    reported = choose_estimator(job.params.gamma, options).tuned(tuning["chosen"])
    estimators = compared_estimators(reported, job.params.gammas, tuning["chosen"], options)
    fits = cache(partial(fit_panel, read_stored_panel(job.input.panel), options))
    basis = [job.digests[job.input.panel], job.params.model]

    def make(kind: str, estimator: Estimator) -> pd.DataFrame:
        return TABLES[kind](fits(estimator))

    for kind in TABLES:
        table = read_items(
            job.cached(
                f"{Path(job.input.panel).parent}/gamma={estimator.name}/{kind}.parquet",
                [basis, estimator.name],
                partial(make, kind, estimator),
            )
            for estimator in estimators
        )
        if kind == "estimates":
            table["chosen_by"] = chosen_by(table["gamma"], tuning)
        write_frame(table, getattr(job.output, kind))
        write_csv(table, getattr(job.output, f"{kind}_csv"))
    write_csv(criteria_table(tuning), job.output.tuning_csv)
