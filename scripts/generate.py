from paneldpd.paper.scenarios import Design, counts_to_frame, generate
from paneldpd.pipeline.jobs import current_job, numbers
from paneldpd.pipeline.storage import write_frame

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    replicates = numbers(job.wildcards.batch)
    for contamination, path in zip(job.params.contaminations, job.output, strict=True):
        counts = generate(design, contamination, float(job.wildcards.epsilon), job.params.seed, replicates)
        write_frame(counts_to_frame(counts, replicates), path, simulated=True, contamination=contamination)
