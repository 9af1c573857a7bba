"""Read → tune → fit → bootstrap → summarise → diagnose, for any panel."""


rule read_panel:
    input:
        generated=lambda wildcards: [analysis_of(wildcards).path] * analysis_of(wildcards).generated,
        recipe=recipe("read_panel", data_file, source=about("source"), reading=about("reading")),
    output:
        panel="results/cache/analyses/{name}/{digest}/panel.parquet",
    params:
        job=job_arguments,
    threads: 1
    priority: 5
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/read_panel/{name}/{digest}.log",
    benchmark:
        "results/logs/read_panel/{name}/{digest}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule tune_panel:
    input:
        panel=stored_panel,
        engine=analysis_engine,
        recipe=analysis_recipe("tune_panel", tuning=config["tuning"]),
    output:
        tuning="results/cache/analyses/{name}/tuning.json",
    params:
        job=job_arguments,
    threads: analysis_threads
    priority: 5
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/tune_panel/{name}.log",
    benchmark:
        "results/logs/tune_panel/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule fit_panel:
    input:
        panel=stored_panel,
        tuning=rules.tune_panel.output.tuning,
        engine=analysis_engine,
        recipe=analysis_recipe("fit_panel", gammas=fixed_gammas, gamma=about("gamma")),
    output:
        estimates="results/cache/analyses/{name}/estimates.parquet",
        means="results/cache/analyses/{name}/means.parquet",
        estimates_csv=report("results/analyses/{name}/estimates.csv", CAPTIONS / "estimates.rst", category="Analyses", subcategory="{name}"),
        means_csv="results/analyses/{name}/observed_vs_fitted.csv",
        tuning_csv="results/analyses/{name}/tuning.csv",
    params:
        job=job_arguments,
    threads: analysis_threads
    priority: 3
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/fit_panel/{name}.log",
    benchmark:
        "results/logs/fit_panel/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule bootstrap:
    input:
        panel=stored_panel,
        tuning=rules.tune_panel.output.tuning,
        engine=analysis_engine,
        recipe=analysis_recipe(
            "bootstrap",
            gammas=fixed_gammas,
            gamma=about("gamma"),
            size=config["bootstrap"],
            batch_size=config["batch_size"],
            shares=BOOTSTRAP_JOBS,
            seed=config["seed"],
        ),
    output:
        listing=DRAWS,
    params:
        job=job_arguments,
    threads: 1
    priority: 4
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/bootstrap/{name}/{share}.log",
    benchmark:
        "results/logs/bootstrap/{name}/{share}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule summarise_bootstrap:
    input:
        draws=expand(DRAWS, share=range(1, BOOTSTRAP_JOBS + 1), allow_missing=True),
        recipe=recipe("summarise_bootstrap", shares=BOOTSTRAP_JOBS),
    output:
        bootstrap="results/cache/analyses/{name}/bootstrap.parquet",
        goodness="results/cache/analyses/{name}/goodness.parquet",
        bootstrap_csv="results/analyses/{name}/bootstrap.csv",
        goodness_csv="results/analyses/{name}/goodness_of_fit.csv",
    params:
        job=job_arguments,
    threads: 1
    priority: 3
    log:
        "results/logs/summarise_bootstrap/{name}.log",
    benchmark:
        "results/logs/summarise_bootstrap/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule diagnose:
    """The effects, checks, curves and findings of the fit that the report is about."""
    input:
        panel=stored_panel,
        tuning=rules.tune_panel.output.tuning,
        engine=analysis_engine,
        estimates=rules.fit_panel.output.estimates,
        bootstrap=rules.summarise_bootstrap.output.bootstrap,
        recipe=analysis_recipe(
            "diagnose",
            gamma=about("gamma"),
            title=about("title"),
            by=setting("by"),
            tests=setting("tests", []),
            simulated=setting("simulated", False),
            seed=config["seed"],
        ),
    output:
        **{table: f"results/analyses/{{name}}/{table}.csv" for table in ANALYSIS_TABLES},
        effects_tex="results/analyses/{name}/effects.tex",
        methods="results/analyses/{name}/methods.md",
        description="results/cache/analyses/{name}/description.json",
        curves="results/cache/analyses/{name}/curves.parquet",
    params:
        job=job_arguments,
    threads: analysis_threads
    priority: 3
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/diagnose/{name}.log",
    benchmark:
        "results/logs/diagnose/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule predict_rows:
    input:
        panel=stored_panel,
        tuning=rules.tune_panel.output.tuning,
        engine=analysis_engine,
        recipe=analysis_recipe("predict_rows", lambda wildcards: {"rows": setting("predict")(wildcards)}, gamma=about("gamma")),
    output:
        table="results/analyses/{name}/predictions.csv",
    params:
        job=job_arguments,
    threads: analysis_threads
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/predict_rows/{name}.log",
    benchmark:
        "results/logs/predict_rows/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN
