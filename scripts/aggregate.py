"""Summarise the simulation's fits as performance measures, and judge the paper's claims."""

from collections import defaultdict

import pandas as pd

from paneldpd.files import write_csv
from paneldpd.paper import claims, performance
from paneldpd.paper.scenarios import Design
from paneldpd.pipeline.jobs import current_job, listed, read_items
from paneldpd.pipeline.storage import write_frame


def stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables).sort_values(performance.SCENARIO, ignore_index=True)


def for_csv(table: pd.DataFrame) -> pd.DataFrame:
    """With the columns that the published tables have."""
    return table.drop(columns="misfit").rename(columns={"estimator": "gamma"})


with current_job() as job:
    designs = {name: Design.from_config(name, settings) for name, settings in job.params.designs.items()}

    # One design and ε at a time, so that a large study fits in memory.
    groups = defaultdict(list)
    for item in listed([*job.input.fixed, *job.input.tuned]):
        groups[item["design"], item["epsilon"]].append(item)
    parts = defaultdict(list)
    for key in sorted(groups):
        fits = performance.with_errors(read_items(groups[key]), designs)
        parts["measures"].append(performance.performance(fits))
        parts["losses"].append(performance.losses(fits))
        parts["chosen"].append(performance.chosen_gammas(fits))
        parts["evidence"].append(claims.evidence(fits))
    measures = stack(parts["measures"])
    losses = stack(parts["losses"])
    chosen = stack(parts["chosen"])
    evidence = claims.judged(pd.concat(parts["evidence"]))

    write_frame(measures, job.output.measures, simulated=True)
    write_frame(losses, job.output.losses, simulated=True)
    write_frame(chosen, job.output.chosen, simulated=True)

    fixed = performance.is_fixed(measures)
    write_csv(for_csv(measures[fixed]), job.output.performance)
    write_csv(for_csv(measures[~fixed]), job.output.tuning)
    write_csv(for_csv(losses), job.output.loss)
    write_csv(claims.verdicts(evidence), job.output.claims)
    write_csv(evidence.drop(columns=claims.COUNTS), job.output.ratios)
