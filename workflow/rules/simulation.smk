"""Generate → fit → tune → aggregate."""


rule generate:
    input:
        recipe=recipe("generate", design=design_settings, epsilons=EPSILONS, contaminations=CONTAMINATIONS, seed=config["seed"]),
    output:
        listing=DATA,
    params:
        job=job_arguments,
    threads: 1
    priority: 5
    log:
        "results/logs/generate/{design}/{batch}.log",
    benchmark:
        "results/logs/generate/{design}/{batch}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule fit_replicates:
    input:
        data=DATA,
        engine=engine(),
        recipe=recipe("fit_replicates", design=design_settings, gammas=GAMMAS),
    output:
        listing=FITS,
    params:
        job=job_arguments,
    threads: 1
    priority: 4
    log:
        "results/logs/fit_replicates/{design}/{batch}.log",
    benchmark:
        "results/logs/fit_replicates/{design}/{batch}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule tune_replicates:
    input:
        data=DATA,
        engine=engine(),
        recipe=recipe("tune_replicates", design=design_settings, tuning=config["tuning"]),
    output:
        listing=TUNED,
    params:
        job=job_arguments,
    threads: 1
    priority: 4
    log:
        "results/logs/tune_replicates/{design}/{contamination}/{batch}.log",
    benchmark:
        "results/logs/tune_replicates/{design}/{contamination}/{batch}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule aggregate:
    input:
        fixed=expand(FITS, design=DESIGNS, batch=REPLICATE_BATCHES),
        tuned=tuned_fits,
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
    params:
        job=job_arguments,
    threads: 1
    priority: 3
    resources:
        # It holds the fits of one design and ε at a time, at about 3 kB each.
        mem_mb=lambda wildcards, attempt: attempt * (1000 + FITS_IN_A_SCENARIO * 3 // 1000),
    log:
        "results/logs/aggregate/{scope}.log",
    benchmark:
        "results/logs/aggregate/{scope}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule box_experiment:
    input:
        engine=engine(),
        recipe=recipe("box_experiment", seed=config["seed"], replicates=min(config["replicates"], 200)),
    output:
        table=report("results/simulation/box_experiment.csv", CAPTIONS / "box.rst", category="Against the paper"),
    params:
        job=job_arguments,
    threads: 1
    log:
        "results/logs/box_experiment.log",
    benchmark:
        "results/logs/box_experiment.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN
