import pandas as pd

from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.simulation import fit_replicates
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, write_frame

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    fits = []
    for data in map(read_frame, job.input.data):
        records = fit_replicates(design, *counts_from_frame(data), float(job.wildcards.gamma))
        fits.append(records.assign(contamination=data.attrs["contamination"]))
    write_frame(
        pd.concat(fits).assign(design=design.name, epsilon=float(job.wildcards.epsilon)), job.output[0], simulated=True
    )
