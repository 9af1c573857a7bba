"""Generate → fit → tune → aggregate. One job covers a design's contaminations at one ε, to spread its start-up."""


rule generate:
    input:
        code=code("paper/scenarios.py", "core/model/sampling.py"),
    output:
        DATA_OF_EVERY_KIND,
    params:
        design=design_settings,
        contaminations=CONTAMINATIONS,
        seed=config["seed"],
    log:
        "results/logs/generate/{design}/{epsilon}/{batch}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "generate.py"


rule fit_replicates:
    input:
        data=DATA_OF_EVERY_KIND,
        code=ENGINE + code("paper/simulation.py"),
    output:
        FITS,
    params:
        design=design_settings,
    log:
        "results/logs/fit_replicates/{design}/{epsilon}/{gamma}/{batch}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "fit_replicates.py"


rule tune_replicates:
    input:
        data=DATA,
        code=ENGINE + code("paper/simulation.py"),
    output:
        TUNED,
    params:
        design=design_settings,
        tuning=config["tuning"],
    priority: 1  # The longest jobs go first, so that none is left to run alone at the end.
    log:
        "results/logs/tune_replicates/{design}/{epsilon}/{contamination}/{batch}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "tune_replicates.py"


rule aggregate:
    input:
        fixed=expand(FITS, design=DESIGNS, epsilon=EPSILONS, gamma=GAMMAS, batch=REPLICATE_BATCHES),
        tuned=tuned_fits,
        code=code("paper/performance.py", "paper/claims.py"),
    output:
        measures="results/cache/{scope}/measures.parquet",
        losses="results/cache/{scope}/losses.parquet",
        chosen="results/cache/{scope}/chosen.parquet",
        performance=report("results/{scope}/performance.csv", CAPTIONS / "performance.rst", category="Simulation"),
        tuning="results/{scope}/tuning_performance.csv",
        loss="results/{scope}/loss.csv",
        claims=report("results/{scope}/claims.csv", CAPTIONS / "claims.rst", category="Simulation"),
    params:
        designs={design: config["designs"][design] for design in DESIGNS},
    resources:
        # It holds the fits of one design and ε at a time, at about 3 kB each.
        mem_mb=lambda wildcards, attempt: attempt * (1000 + FITS_IN_A_SCENARIO * 3 // 1000),
    log:
        "results/logs/aggregate/{scope}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "aggregate.py"


rule box_experiment:
    input:
        code=ENGINE + code("paper/box_experiment.py", "paper/scenarios.py"),
    output:
        report("results/simulation/box_experiment.csv", CAPTIONS / "box.rst", category="Against the paper"),
    params:
        seed=config["seed"],
        replicates=min(config["replicates"], 200),
    log:
        "results/logs/box_experiment.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "box_experiment.py"
