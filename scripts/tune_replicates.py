from paneldpd.jobs import current_job
from paneldpd.storage import read_frame, write_frame
from paneldpd.studies.scenarios import Design, counts_from_frame
from paneldpd.studies.simulation import tune_replicates

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    fits = tune_replicates(design, *counts_from_frame(read_frame(job.input.data)), **job.params.tuning)
    scenario = {
        "contamination": job.wildcards.contamination,
        "design": design.name,
        "epsilon": float(job.wildcards.epsilon),
    }
    write_frame(fits.assign(**scenario), job.output[0], simulated=True)
