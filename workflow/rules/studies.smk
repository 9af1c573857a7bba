"""A user's simulation study: generate and fit → summarise → the page."""


rule fit_study:
    input:
        engine=study_engine,
        recipe=fingerprint("fit_study", outside=study_files),
    output:
        listing=STUDY_FITS,
    params:
        tasks=lambda wildcards: [task._asdict() for task in tasks_of(wildcards)],
        seed=config["seed"],
    priority: 4
    resources:
        mem_mb=each_attempt(1500),
        runtime=study_minutes,
    log:
        "results/logs/fit_study/{study}/{share}.log",
    benchmark:
        "results/logs/fit_study/{study}/{share}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/fit_study.py"


rule summarise_study:
    input:
        fits=study_fits,
        recipe=fingerprint("summarise_study"),
    output:
        estimates="results/studies/{study}/estimates.parquet",
        performance_csv=report("results/studies/{study}/performance.csv", CAPTIONS / "study_performance.rst", category="Studies", subcategory="{study}"),
        performance="results/cache/studies/{study}/performance.parquet",
        failures="results/cache/studies/{study}/failures.parquet",
        intervals="results/cache/studies/{study}/intervals.parquet",
    params:
        study=study_settings,
    priority: 3
    resources:
        # It holds one scenario's estimates by one method at a time.
        mem_mb=lambda wildcards, attempt: attempt * (1000 + study_of(wildcards).replicates // 100),
    log:
        "results/logs/summarise_study/{study}.log",
    benchmark:
        "results/logs/summarise_study/{study}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/summarise_study.py"


rule study_report:
    localrule: True
    input:
        performance=rules.summarise_study.output.performance,
        failures=rules.summarise_study.output.failures,
        intervals=rules.summarise_study.output.intervals,
        recipe=fingerprint("study_report"),
    output:
        page=report("results/studies/{study}/report.html", CAPTIONS / "page.rst", category="Studies", subcategory="{study}"),
        config="results/studies/{study}/config.yaml",
        provenance="results/studies/{study}/provenance.json",
    params:
        study=study_settings,
        seed=config["seed"],
    log:
        "results/logs/study_report/{study}.log",
    benchmark:
        "results/logs/study_report/{study}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/study_report.py"
