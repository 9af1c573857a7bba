from paneldpd.inference.bootstrap import goodness_of_fit, summarise
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frames, write_csv, write_frame

with current_job() as job:
    draws = read_frames(job.input.draws)
    for name, table in {"bootstrap": summarise(draws), "goodness": goodness_of_fit(draws)}.items():
        write_frame(table, job.output[name])
        write_csv(table, job.output[f"{name}_csv"])
