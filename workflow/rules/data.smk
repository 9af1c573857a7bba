"""Panels that the workflow makes: the NHANES fractures, and the simulated stand-in for the paper's sample."""


rule download_nhanes:
    localrule: True  # Compute nodes often have no network.
    output:
        "results/cache/nhanes/{name}.xpt",
    params:
        url=lambda wildcards: f"{config['nhanes_url'].rstrip('/')}/{wildcards.name}.xpt",
        advice=NHANES_ADVICE,
    log:
        "results/logs/download_nhanes/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "download_nhanes.py"


rule extract_nhanes:
    input:
        unpack(nhanes_files),
        code=code("paper/nhanes/*.py"),
    output:
        fractures=configuration.GENERATED["nhanes_fractures"],
        exclusions=report("results/data/nhanes_exclusions.csv", CAPTIONS / "exclusions.rst", category="NHANES"),
        illness=report("results/data/nhanes_illness_by_activity.csv", CAPTIONS / "illness.rst", category="NHANES"),
    params:
        checksums=NHANES_CHECKSUMS,
    log:
        "results/logs/extract_nhanes.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "extract_nhanes.py"


rule simulate_stand_in:
    input:
        code=code("paper/scenarios.py", "core/model/sampling.py"),
    output:
        configuration.GENERATED["simulated_colds"],
    params:
        seed=config["seed"],
    log:
        "results/logs/simulate_stand_in.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "simulate_stand_in.py"
