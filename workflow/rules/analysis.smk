"""For any panel: fit → bootstrap, and meanwhile diagnose → the page."""


# It checks the input first. `update` lets earlier results outlast a job that stops there.
rule fit_panel:
    input:
        unpack(data_inputs),
        engine=[] if config["data"] else analysis_engine,
        recipe=fingerprint("fit_panel", outside=outside_data),
    output:
        estimates_csv=update(report(f"{FOLDER}/estimates.csv", CAPTIONS / "estimates.rst", category="Analyses", subcategory="{name}")),
        means_csv=update(f"{FOLDER}/observed_vs_fitted.csv"),
        tuning_csv=update(f"{FOLDER}/tuning.csv"),
        panel=PANEL,
        tuning="results/cache/analyses/{name}/tuning.json",
        estimates="results/cache/analyses/{name}/estimates.parquet",
        means="results/cache/analyses/{name}/means.parquet",
    params:
        data_roles=lambda wildcards: list(analysis_of(wildcards).data_files),
        source=about("source"),
        reading=about("reading"),
        model=about("model"),
        checked=about("checked_settings"),
        gamma=about("gamma"),
        gammas=fixed_gammas,
        tuning=tuning_settings,
        cache=items_folder,
        show_panel=lambda wildcards: "data" in analysis_of(wildcards).settings,
    threads: analysis_threads
    priority: 10 if config["data"] else 5  # Someone is waiting for these estimates.
    resources:
        mem_mb=analysis_memory,
        runtime=each_attempt(15),
    log:
        "results/logs/fit_panel/{name}.log",
    benchmark:
        "results/logs/fit_panel/{name}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/fit_panel.py"


rule bootstrap:
    input:
        panel=PANEL,
        tuning=rules.fit_panel.output.tuning,
        engine=analysis_engine,
        recipe=fingerprint("bootstrap"),
    output:
        listing=DRAWS,
    params:
        model=about("model"),
        gamma=about("gamma"),
        gammas=fixed_gammas,
        size=config["bootstrap"],
        batch_size=config["batch_size"],
        shares=BOOTSTRAP_JOBS,
        seed=config["seed"],
        cache=items_folder,
    priority: 4
    resources:
        mem_mb=analysis_memory,
        runtime=lambda wildcards, attempt: attempt**2 * 60,
    log:
        "results/logs/bootstrap/{name}/{share}.log",
    benchmark:
        "results/logs/bootstrap/{name}/{share}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/bootstrap.py"


# All that `reports/folder.py` writes: the effects, checks, predictions and figures of the reported fit.
rule diagnose:
    input:
        panel=PANEL,
        tuning=rules.fit_panel.output.tuning,
        estimates=rules.fit_panel.output.estimates,
        means=rules.fit_panel.output.means,
        engine=analysis_engine,
        recipe=fingerprint("diagnose", outside=about("rows_to_predict")),
    output:
        tables=[f"{FOLDER}/{table}.csv" for table in ANALYSIS_TABLES],
        texts=[f"{FOLDER}/effects.tex", f"{FOLDER}/methods.md"],
        **{stem: figure_files(f"{FOLDER}/{stem}", caption, "Analyses", "{name}") for stem, caption in CAPTION_OF_FIGURE.items()},
        findings="results/cache/analyses/{name}/findings.json",
        curves="results/cache/analyses/{name}/curves.parquet",
    params:
        model=about("model"),
        gamma=about("gamma"),
        gammas=fixed_gammas,
        settings=report_settings,
    threads: analysis_threads
    priority: 5 if config["data"] else 3  # With one analysis, this is the longest job.
    resources:
        mem_mb=analysis_memory,
        runtime=each_attempt(20),
    log:
        "results/logs/diagnose/{name}.log",
    benchmark:
        "results/logs/diagnose/{name}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/diagnose.py"


rule analysis_report:
    localrule: True
    input:
        findings=rules.diagnose.output.findings,
        figures=[f"{FOLDER}/{stem}.png" for stem in CAPTION_OF_FIGURE],
        draws=expand(DRAWS, share=range(1, BOOTSTRAP_JOBS + 1), allow_missing=True),
        recipe=fingerprint("analysis_report"),
    output:
        page=report(f"{FOLDER}/report.html", CAPTIONS / "page.rst", category="Analyses", subcategory="{name}"),
        config=f"{FOLDER}/config.yaml",
        provenance=f"{FOLDER}/provenance.json",
        tables=[f"{FOLDER}/bootstrap.csv", f"{FOLDER}/goodness_of_fit.csv"] if BOOTSTRAP_JOBS else [],
        paper_csv=[
            report(f"{FOLDER}/table_{number:02}.csv", CAPTIONS / "analysis_table.rst", category="Analyses", subcategory="{name}")
            for number in DATA_TABLES
        ],
        paper_tex=[f"{FOLDER}/table_{number:02}.tex" for number in DATA_TABLES],
        description="results/cache/analyses/{name}/description.json",
        summaries=[f"results/cache/analyses/{{name}}/{table}.parquet" for table in ("bootstrap", "goodness") if BOOTSTRAP_JOBS],
    params:
        model=about("model"),
        gamma=about("gamma"),
        settings=report_settings,
        config=own_config,
    priority: 3
    log:
        "results/logs/analysis_report/{name}.log",
    benchmark:
        "results/logs/analysis_report/{name}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/analysis_report.py"


rule copy_to_paper:
    localrule: True
    input:
        originals=paper_items(FOLDER, DATA_TABLES, DATA_FIGURES),
        recipe=fingerprint("copy_to_paper"),
    output:
        copies=paper_items("results/paper/{name}", DATA_TABLES, DATA_FIGURES),
    log:
        "results/logs/copy_to_paper/{name}.log",
    benchmark:
        "results/logs/copy_to_paper/{name}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/copy_to_paper.py"


rule plan_sample_size:
    """A trial's size or power from `sample_size` alone. With `data` set, the analysis's folder has them."""
    localrule: True
    input:
        recipe=fingerprint("plan_sample_size"),
    output:
        table="results/sample_size/sample_size.csv",
        figures=figure_files("results/sample_size/power", "power", "Sample size"),
    params:
        design=config.get("sample_size", {}),
    log:
        "results/logs/plan_sample_size.log",
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/plan_sample_size.py"


rule other_result:
    """Makes a target of each file that an analysis writes and no rule declares, such as predictions.csv."""
    localrule: True
    wildcard_constraints:
        file="[^/]+",
    input:
        rules.analysis_report.output.page,
    output:
        update(f"{FOLDER}/{{file}}"),
    log:
        "results/logs/other_result/{name}/{file}.log",
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    shell:
        "test -e {output:q} || (echo These settings do not make {output:q}. | tee {log:q} >&2; exit 1)"


ruleorder: fit_panel > diagnose > analysis_report > other_result
