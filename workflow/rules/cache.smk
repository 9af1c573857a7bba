"""The compiled engine, and the tables that jobs cache."""


# Once, in parts, so that the jobs which follow do not each compile it.
rule compile_engine:
    input:
        recipe=fingerprint("compile_engine"),
    output:
        marker="results/cache/engine/{part}.txt",
    priority: 9
    log:
        "results/logs/compile_engine/{part}.log",
    benchmark:
        "results/logs/compile_engine/{part}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/compile_engine.py"


rule cached_item:
    """Makes a target of each table that a job caches."""
    localrule: True
    wildcard_constraints:
        item="simulation/[^/]+/epsilon=.+|analyses/[^/]+/[^/]+/(gamma=.+|criteria)",
    message:
        MESSAGE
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


rule panel_by_digest:
    """Versions 0.1.0 and 0.2.0 kept the panel here, so it stays a target."""
    localrule: True
    input:
        PANEL,
    output:
        "results/cache/analyses/{name}/{digest}/panel.parquet",
    log:
        "results/logs/panel_by_digest/{name}/{digest}.log",
    conda:
        ENVIRONMENT
    shell:
        "cp {input:q} {output:q} 2> {log:q}"
