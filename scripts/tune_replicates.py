from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.simulation import tune_replicates
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, write_frame

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    fits = tune_replicates(design, *counts_from_frame(read_frame(job.input.data)), **job.params.tuning)
    scenario = {
        "contamination": job.wildcards.contamination,
        "design": design.name,
        "epsilon": float(job.wildcards.epsilon),
    }
    write_frame(fits.assign(**scenario), job.output[0], simulated=True)
