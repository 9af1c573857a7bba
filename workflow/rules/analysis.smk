"""For any panel: fit → bootstrap, and meanwhile diagnose → the page."""


# It checks the input first. `update` lets earlier results outlast a job that stops there.
use rule script_job as fit_panel with:
    input:
        unpack(data_inputs),
        engine=analysis_engine,
        recipe=recipe(
            "fit_panel",
            outside=outside_data,
            data_roles=lambda wildcards: list(analysis_of(wildcards).data_files),
            source=about("source"),
            reading=about("reading"),
            model=about("model"),
            checked=about("checked_settings"),
            gamma=about("gamma"),
            gammas=fixed_gammas,
            tuning=config["tuning"],
            cache=items_folder,
            show_panel=lambda wildcards: "data" in analysis_of(wildcards).settings,
        ),
    output:
        estimates_csv=update(report(f"{FOLDER}/estimates.csv", CAPTIONS / "estimates.rst", category="Analyses", subcategory="{name}")),
        means_csv=update(f"{FOLDER}/observed_vs_fitted.csv"),
        tuning_csv=update(f"{FOLDER}/tuning.csv"),
        panel=PANEL,
        tuning="results/cache/analyses/{name}/tuning.json",
        estimates="results/cache/analyses/{name}/estimates.parquet",
        means="results/cache/analyses/{name}/means.parquet",
    threads: analysis_threads
    priority: 5
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/fit_panel/{name}.log",
    benchmark:
        "results/logs/fit_panel/{name}.tsv"


use rule script_job as bootstrap with:
    input:
        panel=PANEL,
        tuning=rules.fit_panel.output.tuning,
        engine=analysis_engine,
        recipe=recipe(
            "bootstrap",
            model=about("model"),
            gamma=about("gamma"),
            gammas=fixed_gammas,
            size=config["bootstrap"],
            batch_size=config["batch_size"],
            shares=BOOTSTRAP_JOBS,
            seed=config["seed"],
            cache=items_folder,
        ),
    output:
        listing=DRAWS,
    priority: 4
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/bootstrap/{name}/{share}.log",
    benchmark:
        "results/logs/bootstrap/{name}/{share}.tsv"


# All that `reports/folder.py` writes: the effects, checks, predictions and figures of the reported fit.
use rule script_job as diagnose with:
    input:
        panel=PANEL,
        tuning=rules.fit_panel.output.tuning,
        estimates=rules.fit_panel.output.estimates,
        means=rules.fit_panel.output.means,
        engine=analysis_engine,
        recipe=recipe(
            "diagnose",
            outside=about("rows_to_predict"),
            model=about("model"),
            gamma=about("gamma"),
            gammas=fixed_gammas,
            settings=report_settings,
        ),
    output:
        tables=[f"{FOLDER}/{table}.csv" for table in ANALYSIS_TABLES],
        texts=[f"{FOLDER}/effects.tex", f"{FOLDER}/methods.md"],
        **{stem: figure_files(f"{FOLDER}/{stem}", caption, "Analyses", "{name}") for stem, caption in CAPTION_OF_FIGURE.items()},
        findings="results/cache/analyses/{name}/findings.json",
        curves="results/cache/analyses/{name}/curves.parquet",
    threads: analysis_threads
    priority: 5 if config["data"] else 3  # With one analysis, this is the longest job.
    resources:
        mem_mb=analysis_memory,
    log:
        "results/logs/diagnose/{name}.log",
    benchmark:
        "results/logs/diagnose/{name}.tsv"


use rule script_job as analysis_report with:
    localrule: True
    input:
        findings=rules.diagnose.output.findings,
        figures=[f"{FOLDER}/{stem}.png" for stem in CAPTION_OF_FIGURE],
        draws=expand(DRAWS, share=range(1, BOOTSTRAP_JOBS + 1), allow_missing=True),
        recipe=recipe(
            "analysis_report",
            model=about("model"),
            gamma=about("gamma"),
            settings=report_settings,
            config=own_config,
            shares=BOOTSTRAP_JOBS,
        ),
    output:
        page=report(f"{FOLDER}/report.html", CAPTIONS / "page.rst", category="Analyses", subcategory="{name}"),
        config=f"{FOLDER}/config.yaml",
        provenance=f"{FOLDER}/provenance.json",
        tables=[f"{FOLDER}/bootstrap.csv", f"{FOLDER}/goodness_of_fit.csv"],
        paper_csv=[
            report(f"{FOLDER}/table_{number:02}.csv", CAPTIONS / "analysis_table.rst", category="Analyses", subcategory="{name}")
            for number in range(7, 12)
        ],
        paper_tex=[f"{FOLDER}/table_{number:02}.tex" for number in range(7, 12)],
        description="results/cache/analyses/{name}/description.json",
        bootstrap="results/cache/analyses/{name}/bootstrap.parquet",
        goodness="results/cache/analyses/{name}/goodness.parquet",
    priority: 3
    log:
        "results/logs/analysis_report/{name}.log",
    benchmark:
        "results/logs/analysis_report/{name}.tsv"


use rule script_job as copy_to_paper with:
    localrule: True
    input:
        originals=paper_items(FOLDER, range(7, 12), (3, 4)),
        recipe=recipe("copy_to_paper"),
    output:
        copies=paper_items("results/paper/{name}", range(7, 12), (3, 4)),
    log:
        "results/logs/copy_to_paper/{name}.log",
    benchmark:
        "results/logs/copy_to_paper/{name}.tsv"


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
