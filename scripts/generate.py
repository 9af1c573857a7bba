"""Simulate one batch of a design's data sets, for each ε and contamination that is not already cached."""

from itertools import product

from paneldpd.paper.scenarios import Design, clean_counts, contaminated, counts_to_frame
from paneldpd.pipeline.jobs import current_job, is_stale, numbers, write_item

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    replicates = numbers(job.wildcards.batch)
    seed = job.params.seed

    stale = []
    for epsilon, contamination in product(job.params.epsilons, job.params.contaminations):
        item = job.item(
            f"{design.cache(epsilon)}/{contamination}/data/{job.wildcards.batch}.parquet",
            basis=[job.params.design, seed],
            design=design.name,
            epsilon=epsilon,
            contamination=contamination,
            simulated=True,
        )
        if is_stale(item):
            stale.append(item)

    if stale:
        clean = clean_counts(design, seed=seed, replicates=replicates)
        for item in stale:
            counts = contaminated(
                design,
                clean,
                contamination=item["contamination"],
                epsilon=float(item["epsilon"]),
                seed=seed,
                replicates=replicates,
            )
            write_item(item, counts_to_frame(counts, replicates))
    job.list_items()
