"""The rule from which the others inherit. docs/architecture.md shows how to add one.

A rule's priority grows with the work that waits on it, so that no long job is left to run alone at the end. A local
rule takes less time to do than to queue on a cluster.
"""


rule script_job:
    """Not a target. Other rules inherit from it."""
    params:
        script=script_name,
        files=named_files,
    threads: 1
    log:
        "results/logs/script_job.log",
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    shell:
        run_script("{params.script:q}")
