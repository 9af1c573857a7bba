"""Generate → fit → tune → aggregate."""


rule generate:
    input:
        recipe=fingerprint("generate"),
    output:
        listing=DATA,
    params:
        design=design_settings,
        epsilons=EPSILONS,
        contaminations=CONTAMINATIONS,
        seed=config["seed"],
    priority: 5
    resources:
        mem_mb=each_attempt(1500),
    log:
        "results/logs/generate/{design}/{batch}.log",
    benchmark:
        "results/logs/generate/{design}/{batch}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/generate.py"


rule fit_replicates:
    input:
        data=DATA,
        engine=engine("search", "subjects"),
        recipe=fingerprint("fit_replicates"),
    output:
        listing=FITS,
    params:
        design=design_settings,
        gammas=GAMMAS,
    priority: 4
    resources:
        mem_mb=each_attempt(2000),
    log:
        "results/logs/fit_replicates/{design}/{batch}.log",
    benchmark:
        "results/logs/fit_replicates/{design}/{batch}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/fit_replicates.py"


rule tune_replicates:
    input:
        data=DATA,
        engine=engine("search", "subjects"),
        recipe=fingerprint("tune_replicates"),
    output:
        listing=TUNED,
    params:
        design=design_settings,
        tuning=config["tuning"],
    priority: 4
    resources:
        mem_mb=each_attempt(1500),
        runtime=each_attempt(30),
    log:
        "results/logs/tune_replicates/{design}/{contamination}/{batch}.log",
    benchmark:
        "results/logs/tune_replicates/{design}/{contamination}/{batch}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/tune_replicates.py"


rule aggregate:
    input:
        fixed=expand(FITS, design=DESIGNS, batch=REPLICATE_BATCHES),
        tuned=tuned_fits,
        default=extended_from,
        recipe=fingerprint("aggregate"),
    output:
        measures="results/cache/{scope}/measures.parquet",
        losses="results/cache/{scope}/losses.parquet",
        chosen="results/cache/{scope}/chosen.parquet",
        performance=report("results/{scope}/performance.csv", CAPTIONS / "performance.rst", category="Simulation"),
        tuning="results/{scope}/tuning_performance.csv",
        loss="results/{scope}/loss.csv",
        claims=report("results/{scope}/claims.csv", CAPTIONS / "claims.rst", category="Simulation"),
        ratios="results/{scope}/claim_ratios.csv",
    params:
        designs={name: config["designs"][name] for name in DESIGNS},
    priority: 3
    resources:
        # It holds the fits of one design and ε at a time, at about 3 kB each.
        mem_mb=lambda wildcards, attempt: attempt * (1000 + FITS_IN_A_SCENARIO * 3 // 1000),
        runtime=each_attempt(20),
    log:
        "results/logs/aggregate/{scope}.log",
    benchmark:
        "results/logs/aggregate/{scope}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/aggregate.py"


rule box_experiment:
    input:
        engine=engine("search", "subjects"),
        recipe=fingerprint("box_experiment"),
    output:
        table=report("results/simulation/box_experiment.csv", CAPTIONS / "box.rst", category="Against the paper"),
        algorithm=report("results/simulation/printed_algorithm.csv", CAPTIONS / "algorithm.rst", category="Against the paper"),
    params:
        seed=config["seed"],
        replicates=min(config["replicates"], 200),
        scp=config["simulation"]["scp"],
    log:
        "results/logs/box_experiment.log",
    benchmark:
        "results/logs/box_experiment.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/box_experiment.py"
