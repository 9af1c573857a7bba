"""Panels that the workflow makes: the NHANES fractures, and the simulated stand-in for the paper's sample."""


use rule script_job as download_nhanes with:
    localrule: True  # Compute nodes often have no network.
    input:
        recipe=recipe("download_nhanes", url=nhanes_address, advice=NHANES_ADVICE),
    output:
        file=update("results/cache/nhanes/{name}.xpt"),
    priority: 5
    log:
        "results/logs/download_nhanes/{name}.log",
    benchmark:
        "results/logs/download_nhanes/{name}.tsv"


use rule script_job as extract_nhanes with:
    localrule: True
    input:
        unpack(nhanes_files),
        recipe=recipe("extract_nhanes", checksums=NHANES_CHECKSUMS, folder=config["nhanes_dir"]),
    output:
        fractures=configuration.GENERATED["nhanes_fractures"],
        exclusions=report("results/data/nhanes_exclusions.csv", CAPTIONS / "exclusions.rst", category="NHANES"),
        illness=report("results/data/nhanes_illness_by_activity.csv", CAPTIONS / "illness.rst", category="NHANES"),
    priority: 5
    log:
        "results/logs/extract_nhanes.log",
    benchmark:
        "results/logs/extract_nhanes.tsv"


use rule script_job as simulate_stand_in with:
    localrule: True
    input:
        recipe=recipe("simulate_stand_in", seed=config["seed"]),
    output:
        data=configuration.GENERATED["simulated_colds"],
    priority: 5
    log:
        "results/logs/simulate_stand_in.log",
    benchmark:
        "results/logs/simulate_stand_in.tsv"


use rule script_job as compare_nhanes with:
    localrule: True
    input:
        unweighted="results/cache/analyses/nhanes_fractures/description.json",
        weighted="results/cache/analyses/nhanes_fractures_weighted/description.json",
        recipe=recipe("compare_nhanes"),
    output:
        table="results/data/nhanes_weighted_and_unweighted.csv",
    log:
        "results/logs/compare_nhanes.log",
    benchmark:
        "results/logs/compare_nhanes.tsv"
