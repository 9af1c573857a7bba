from itertools import groupby
from operator import itemgetter

import pandas as pd

from paneldpd.files import write_csv
from paneldpd.paper import claims, performance
from paneldpd.paper.scenarios import Design
from paneldpd.pipeline.jobs import current_job, listed, read_items
from paneldpd.pipeline.storage import write_frame

with current_job() as job:
    designs = {name: Design.from_config(name, settings) for name, settings in job.params.designs.items()}
    summaries = (
        performance.performance,
        performance.losses,
        performance.chosen_gammas,
        claims.evidence,
    )
    parts, scenario = [], itemgetter("design", "epsilon")
    # One design and ε at a time, so that a large study fits in memory.
    for _, items in groupby(sorted(listed([*job.input.fixed, *job.input.tuned]), key=scenario), scenario):
        fits = performance.with_errors(read_items(items), designs)
        parts.append([summary(fits) for summary in summaries])
    measures, losses, chosen, evidence = (pd.concat(tables) for tables in zip(*parts, strict=True))
    measures, losses, chosen = (
        table.sort_values(performance.SCENARIO, ignore_index=True) for table in (measures, losses, chosen)
    )
    for table, path in ((measures, job.output.measures), (losses, job.output.losses), (chosen, job.output.chosen)):
        write_frame(table, path, simulated=True)
    fixed, measures = performance.is_fixed(measures), measures.drop(columns="misfit")
    write_csv(measures[fixed].rename(columns={"estimator": "gamma"}), job.output.performance)
    write_csv(measures[~fixed].rename(columns={"estimator": "gamma"}), job.output.tuning)
    write_csv(losses.drop(columns="misfit").rename(columns={"estimator": "gamma"}), job.output.loss)
    write_csv(claims.verdicts(evidence), job.output.claims)
    write_csv(evidence.drop(columns=claims.COUNTS), job.output.ratios)
