"""Read and check an analysis's data, let the rules choose γ, and fit every estimator."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from paneldpd.design.preparation import prepare
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimators import Estimator, choose_estimator, compared_estimators
from paneldpd.files import write_csv
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job, read_item, read_items
from paneldpd.pipeline.storage import write_frame, write_json, write_panel
from paneldpd.reports import analysis

TABLES = {"estimates": analysis.estimates_table, "means": analysis.observed_and_fitted}


def show_estimates(fits: Mapping[bool, Estimate]) -> None:
    estimate = fits[max(fits)]  # Under the constraints, if there are any.
    lines = [f"{job.wildcards.name}: the fit's status is {estimate.status_name}."]
    if estimate.converged:
        tables = [estimate.summary(), estimate.rate_ratios()]
        lines += [table.to_string(float_format="{:.4g}".format, index_names=False) for table in tables if len(table)]
        lines.append("These estimates have not been checked yet. Read the report's verdicts before you quote them.")
    print("\n\n".join(["", *lines, ""]), file=sys.stderr)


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

    fits = cache(partial(analysis.fit_panel, panel, options))
    asked_for = choose_estimator(params.gamma, options)
    if job.is_watched and asked_for.rule is None:
        show_estimates(fits(asked_for))

    basis = [job.recipe["files"], list(job.digests.values()), params.reading, params.model]
    spec, solver = prepare(panel, options)
    tune = partial(analysis.tune, solver, options, **params.tuning)
    criteria = read_item(job.cached(f"{params.cache}/criteria.parquet", [basis, params.tuning], tune))
    tuning = analysis.tuning_summary(criteria, spec)
    write_json(tuning, job.output.tuning)
    write_csv(criteria.drop(columns="on_edge"), job.output.tuning_csv)

    reported = asked_for.tuned(tuning["chosen"])
    if job.is_watched and asked_for.rule is not None:
        show_estimates(fits(reported))
    estimators = compared_estimators(reported, params.gammas, tuning["chosen"], options)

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
