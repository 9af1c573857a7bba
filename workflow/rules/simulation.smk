"""Generate → fit → tune → aggregate."""


use rule script_job as generate with:
    input:
        recipe=recipe("generate", design=design_settings, epsilons=EPSILONS, contaminations=CONTAMINATIONS, seed=config["seed"]),
    output:
        listing=DATA,
    priority: 5
    log:
        "results/logs/generate/{design}/{batch}.log",
    benchmark:
        "results/logs/generate/{design}/{batch}.tsv"


use rule script_job as fit_replicates with:
    input:
        data=DATA,
        engine=engine(),
        recipe=recipe("fit_replicates", design=design_settings, gammas=GAMMAS),
    output:
        listing=FITS,
    priority: 4
    log:
        "results/logs/fit_replicates/{design}/{batch}.log",
    benchmark:
        "results/logs/fit_replicates/{design}/{batch}.tsv"


use rule script_job as tune_replicates with:
    input:
        data=DATA,
        engine=engine(),
        recipe=recipe("tune_replicates", design=design_settings, tuning=config["tuning"]),
    output:
        listing=TUNED,
    priority: 4
    log:
        "results/logs/tune_replicates/{design}/{contamination}/{batch}.log",
    benchmark:
        "results/logs/tune_replicates/{design}/{contamination}/{batch}.tsv"


use rule script_job as aggregate with:
    input:
        fixed=expand(FITS, design=DESIGNS, batch=REPLICATE_BATCHES),
        tuned=tuned_fits,
        default=extended_from,
        recipe=recipe("aggregate", designs={name: config["designs"][name] for name in DESIGNS}, batches=REPLICATE_BATCHES, tuned=tuned_fits),
    output:
        measures="results/cache/{scope}/measures.parquet",
        losses="results/cache/{scope}/losses.parquet",
        chosen="results/cache/{scope}/chosen.parquet",
        performance=report("results/{scope}/performance.csv", CAPTIONS / "performance.rst", category="Simulation"),
        tuning="results/{scope}/tuning_performance.csv",
        loss="results/{scope}/loss.csv",
        claims=report("results/{scope}/claims.csv", CAPTIONS / "claims.rst", category="Simulation"),
        ratios="results/{scope}/claim_ratios.csv",
    priority: 3
    resources:
        # It holds the fits of one design and ε at a time, at about 3 kB each.
        mem_mb=lambda wildcards, attempt: attempt * (1000 + FITS_IN_A_SCENARIO * 3 // 1000),
    log:
        "results/logs/aggregate/{scope}.log",
    benchmark:
        "results/logs/aggregate/{scope}.tsv"


use rule script_job as box_experiment with:
    input:
        engine=engine(),
        recipe=recipe("box_experiment", seed=config["seed"], replicates=min(config["replicates"], 200)),
    output:
        table=report("results/simulation/box_experiment.csv", CAPTIONS / "box.rst", category="Against the paper"),
    log:
        "results/logs/box_experiment.log",
    benchmark:
        "results/logs/box_experiment.tsv"
