"""Read and check an analysis's data, let the rules choose γ, and fit every estimator."""

import sys
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from paneldpd.design.preparation import prepare
from paneldpd.estimators import Estimator, choose_estimator, compared_estimators
from paneldpd.files import write_csv
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job, read_item, read_items
from paneldpd.pipeline.storage import write_frame, write_json, write_panel
from paneldpd.reports import analysis

TABLES = {"estimates": analysis.estimates_table, "means": analysis.observed_and_fitted}

with current_job() as job:
    params = job.params
    options = Options(**params.model)
    places = vars(job.input) | vars(job.outside)
    files = {role: places[role] for role in params.data_roles}
    panel = analysis.read_and_check(files, params.reading, options, params.checked)
    if params.show_panel:
        print(panel, file=sys.stderr)
    panel = replace(panel, source=params.source)
    write_panel(panel, job.output.panel)

    basis = [job.recipe["files"], list(job.digests.values()), params.reading, params.model]
    spec, solver = prepare(panel, options)
    tune = partial(analysis.tune, solver, options, **params.tuning)
    criteria = read_item(job.cached(f"{params.cache}/criteria.parquet", [basis, params.tuning], tune))
    tuning = analysis.tuning_summary(criteria, spec)
    write_json(tuning, job.output.tuning)
    write_csv(criteria.drop(columns="on_edge"), job.output.tuning_csv)

    reported = choose_estimator(params.gamma, options).tuned(tuning["chosen"])
    estimators = compared_estimators(reported, params.gammas, tuning["chosen"], options)
    fits = cache(partial(analysis.fit_panel, panel, options))

    def make(kind: str, estimator: Estimator) -> pd.DataFrame:
        return TABLES[kind](fits(estimator))

    for kind in TABLES:
        items = []
        for estimator in estimators:
            path = f"{params.cache}/gamma={estimator.name}/{kind}.parquet"
            items.append(job.cached(path, [basis, estimator.name], partial(make, kind, estimator)))
        table = read_items(items)
        if kind == "estimates":
            table["chosen_by"] = analysis.chosen_by(table["gamma"], tuning)
        write_frame(table, getattr(job.output, kind))
        write_csv(table, getattr(job.output, f"{kind}_csv"))
