"""Panels that the workflow makes: the NHANES fractures, and the simulated stand-in for the paper's sample."""


rule download_nhanes:
    localrule: True  # Compute nodes often have no network.
    input:
        recipe=fingerprint("download_nhanes"),
    output:
        file=update("results/cache/nhanes/{name}.xpt"),
    params:
        url=nhanes_address,
        advice=lambda wildcards: NHANES_ADVICE,
    priority: 5
    log:
        "results/logs/download_nhanes/{name}.log",
    benchmark:
        "results/logs/download_nhanes/{name}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/download_nhanes.py"


rule extract_nhanes:
    localrule: True
    input:
        unpack(nhanes_files),
        recipe=fingerprint("extract_nhanes"),
    output:
        fractures=configuration.GENERATED["nhanes_fractures"],
        exclusions=report("results/data/nhanes_exclusions.csv", CAPTIONS / "exclusions.rst", category="NHANES"),
        illness=report("results/data/nhanes_illness_by_activity.csv", CAPTIONS / "illness.rst", category="NHANES"),
    params:
        checksums=NHANES_CHECKSUMS,
    priority: 5
    log:
        "results/logs/extract_nhanes.log",
    benchmark:
        "results/logs/extract_nhanes.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/extract_nhanes.py"


rule simulate_stand_in:
    localrule: True
    input:
        recipe=fingerprint("simulate_stand_in"),
    output:
        data=configuration.GENERATED["simulated_colds"],
    params:
        seed=config["seed"],
    priority: 5
    log:
        "results/logs/simulate_stand_in.log",
    benchmark:
        "results/logs/simulate_stand_in.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/simulate_stand_in.py"


rule compare_nhanes:
    localrule: True
    input:
        unweighted="results/cache/analyses/nhanes_fractures/description.json",
        weighted="results/cache/analyses/nhanes_fractures_weighted/description.json",
        recipe=fingerprint("compare_nhanes"),
    output:
        table="results/data/nhanes_weighted_and_unweighted.csv",
    log:
        "results/logs/compare_nhanes.log",
    benchmark:
        "results/logs/compare_nhanes.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/compare_nhanes.py"
