from paneldpd.files import write_csv
from paneldpd.inference.draws import goodness_of_fit, summarise
from paneldpd.pipeline.jobs import current_job, listed, read_items
from paneldpd.pipeline.storage import write_frame

with current_job() as job:
    draws = read_items(listed(job.input.draws))
    for name, table in {"bootstrap": summarise(draws), "goodness": goodness_of_fit(draws)}.items():
        write_frame(table, getattr(job.output, name))
        write_csv(table, getattr(job.output, f"{name}_csv"))
