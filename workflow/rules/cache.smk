"""The compiled engine, and the tables that jobs cache."""


rule compile_engine:
    """Once, in parts, so that the jobs which follow do not each compile it."""
    input:
        recipe=recipe("compile_engine"),
    output:
        marker="results/cache/engine/{part}.txt",
    params:
        job=job_arguments,
    threads: 1
    priority: 9
    log:
        "results/logs/compile_engine/{part}.log",
    benchmark:
        "results/logs/compile_engine/{part}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule cached_item:
    """Makes a target of each table that a job caches."""
    wildcard_constraints:
        item="simulation/[^/]+/epsilon=.+|analyses/[^/]+/[^/]+/gamma=.+",
    input:
        lister_of,
    output:
        update("results/cache/{item}.parquet"),
    log:
        "results/logs/cached_item/{item}.log",
    conda:
        ENVIRONMENT
    shell:
        "ls {output:q} > {log:q}"
