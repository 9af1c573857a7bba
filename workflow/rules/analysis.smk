"""Read → tune → fit → bootstrap → summarise, for any panel."""


rule read_panel:
    input:
        # Any other file is tracked by its content, which names the cache folder.
        generated=lambda wildcards: [analysis_of(wildcards).path] * analysis_of(wildcards).generated,
        code=code("reading/**/*.py", "options.py", "panel.py"),
    output:
        CACHE / "panel.parquet",
    params:
        path=lambda wildcards: analysis_of(wildcards).path,
        source=lambda wildcards: analysis_of(wildcards).source,
        reading=lambda wildcards: analysis_of(wildcards).reading,
    priority: 2
    log:
        "results/logs/read_panel/{name}/{digest}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "read_panel.py"


checkpoint tune_panel:
    """Its path has no digest: Snakemake ignores a missing checkpoint, but not one whose input has changed."""
    input:
        panel=cached("panel.parquet"),
        code=ENGINE + code("reports/analysis.py", "inference/bootstrap.py"),
    output:
        "results/cache/analyses/{name}/tuning.json",
    params:
        model=model_settings,
        tuning=config["tuning"],
    priority: 2
    log:
        "results/logs/tune_panel/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "tune_panel.py"


rule fit_panel:
    input:
        panel=CACHE / "panel.parquet",
        code=ENGINE + code("reports/analysis.py"),
    output:
        estimates=CACHE / "gamma={gamma}/estimates.parquet",
        means=CACHE / "gamma={gamma}/means.parquet",
    params:
        model=model_settings,
    log:
        "results/logs/fit_panel/{name}/{digest}/{gamma}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "fit_panel.py"


rule bootstrap:
    input:
        panel=CACHE / "panel.parquet",
        code=ENGINE,
    output:
        CACHE / "gamma={gamma}/bootstrap/{batch}.parquet",
    params:
        model=model_settings,
        seed=config["seed"],
    priority: 1
    log:
        "results/logs/bootstrap/{name}/{digest}/{gamma}/{batch}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "bootstrap.py"


rule collect_estimates:
    input:
        tuning=tuning_of,
        estimates=panel_fits("estimates"),
        means=panel_fits("means"),
    output:
        estimates="results/cache/analyses/{name}/estimates.parquet",
        means="results/cache/analyses/{name}/means.parquet",
        estimates_csv=report("results/analyses/{name}/estimates.csv", CAPTIONS / "estimates.rst", category="Analyses", subcategory="{name}"),
        means_csv="results/analyses/{name}/observed_vs_fitted.csv",
        tuning_csv="results/analyses/{name}/tuning.csv",
    log:
        "results/logs/collect_estimates/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "collect_estimates.py"


rule summarise_bootstrap:
    input:
        draws=bootstrap_batches,
        code=code("inference/bootstrap.py", "inference/goodness.py"),
    output:
        bootstrap="results/cache/analyses/{name}/bootstrap.parquet",
        goodness="results/cache/analyses/{name}/goodness.parquet",
        bootstrap_csv="results/analyses/{name}/bootstrap.csv",
        goodness_csv="results/analyses/{name}/goodness_of_fit.csv",
    log:
        "results/logs/summarise_bootstrap/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "summarise_bootstrap.py"


rule diagnose:
    """What was set aside, unusual subjects, mean curves and the findings, for the fit that the report is about."""
    input:
        panel=cached("panel.parquet"),
        tuning=tuning_of,
        estimates=rules.collect_estimates.output.estimates,
        bootstrap=rules.summarise_bootstrap.output.bootstrap,
        goodness=rules.summarise_bootstrap.output.goodness,
        code=ENGINE + code("reports/analysis.py", "reports/findings.py", "reports/description.py"),
    output:
        description="results/cache/analyses/{name}/description.json",
        curves="results/cache/analyses/{name}/curves.parquet",
        unusual="results/analyses/{name}/unusual_subjects.csv",
        set_aside="results/analyses/{name}/set_aside.csv",
    params:
        model=model_settings,
        gamma=lambda wildcards: analysis_of(wildcards).gamma,
        seed=config["seed"],
    log:
        "results/logs/diagnose/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "diagnose.py"
