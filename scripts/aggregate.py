from itertools import groupby
from pathlib import Path

import pandas as pd

from paneldpd.paper import claims, performance
from paneldpd.paper.scenarios import Design
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frames, write_csv, write_frame

with current_job() as job:
    designs = {name: Design.from_config(name, settings) for name, settings in job.params.designs.items()}
    summaries = (performance.performance, performance.losses, performance.chosen_gammas, claims.evidence)
    parts = []
    # One design and ε at a time, so that a large study fits in memory.
    for _, paths in groupby(sorted([*job.input.fixed, *job.input.tuned]), lambda path: Path(path).parts[:5]):
        fits = performance.with_errors(read_frames(paths), designs)
        parts.append([summary(fits) for summary in summaries])
    measures, losses, chosen, evidence = (pd.concat(tables) for tables in zip(*parts, strict=True))
    measures, losses, chosen = (
        table.sort_values(performance.SCENARIO, ignore_index=True) for table in (measures, losses, chosen)
    )

    for table, path in ((measures, job.output.measures), (losses, job.output.losses), (chosen, job.output.chosen)):
        write_frame(table, path, simulated=True)
    fixed = performance.is_fixed(measures)
    write_csv(measures[fixed].rename(columns={"estimator": "gamma"}), job.output.performance)
    write_csv(measures[~fixed].rename(columns={"estimator": "gamma"}), job.output.tuning)
    write_csv(losses.drop(columns="misfit").rename(columns={"estimator": "gamma"}), job.output.loss)
    write_csv(claims.verdicts(evidence), job.output.claims)
