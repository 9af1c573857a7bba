"""Tables 7 to 11, Figures 3 and 4, the other figures of an analysis, and the reports."""


rule analysis_tables:
    input:
        panel=cached("panel.parquet"),
        tuning=tuning_of,
        bootstrap=rules.summarise_bootstrap.output.bootstrap,
        goodness=rules.summarise_bootstrap.output.goodness,
        code=code("reports/latex.py", "reports/tables.py", "labels.py"),
    output:
        csv=[
            report(f"results/{{folder}}/{{name}}/table_{number:02}.csv", CAPTIONS / "analysis_table.rst", category="Analyses", subcategory="{name}")
            for number in range(7, 12)
        ],
        tex=[f"results/{{folder}}/{{name}}/table_{number:02}.tex" for number in range(7, 12)],
    params:
        title=title_of,
        gammas=[float(gamma) for gamma in GAMMAS],
        model=model_settings,
        gamma=lambda wildcards: analysis_of(wildcards).gamma,
        zeta=setting("zeta", 1),
        simulated=setting("simulated", False),
    log:
        "results/logs/analysis_tables/{folder}/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "analysis_tables.py"


rule data_figures:
    input:
        panel=cached("panel.parquet"),
        code=DRAWING,
    output:
        stacked=figure_files("results/{folder}/{name}/figure_3", "stacked", "Analyses", "{name}"),
        bubbles=figure_files("results/{folder}/{name}/figure_4", "bubbles", "Analyses", "{name}"),
    params:
        title=title_of,
        bubble_by=setting("bubble_by"),
    log:
        "results/logs/data_figures/{folder}/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "data_figures.py"


rule fit_figures:
    input:
        estimates=rules.collect_estimates.output.estimates,
        means=rules.collect_estimates.output.means,
        curves=rules.diagnose.output.curves,
        code=DRAWING,
    output:
        **{key: figure_files(f"results/analyses/{{name}}/{stem}", key, "Analyses", "{name}") for key, stem in ANALYSIS_FIGURES.items()},
    params:
        title=title_of,
        gammas=[float(gamma) for gamma in GAMMAS],
    log:
        "results/logs/fit_figures/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "fit_figures.py"


rule analysis_report:
    input:
        **{key: f"results/analyses/{{name}}/{stem}.png" for key, stem in ANALYSIS_FIGURES.items()},
        stacked=lambda wildcards: f"{analysis_of(wildcards).tables_folder}/figure_3.png",
        bubbles=lambda wildcards: f"{analysis_of(wildcards).tables_folder}/figure_4.png",
        description=rules.diagnose.output.description,
        code=PAGES,
    output:
        page=report("results/analyses/{name}/report.html", CAPTIONS / "page.rst", category="Analyses", subcategory="{name}"),
        config="results/analyses/{name}/config.yaml",
    params:
        title=title_of,
        config=lambda wildcards: configuration.own_settings(config, analysis_of(wildcards)),
    log:
        "results/logs/analysis_report/{name}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "analysis_report.py"


rule run_report:
    input:
        descriptions=expand(rules.diagnose.output.description, name=config["analyses"]),
        fitted=expand("results/analyses/{name}/observed_vs_fitted.png", name=config["analyses"]),
        paths=expand("results/analyses/{name}/estimates_vs_gamma.png", name=config["analyses"]),
        figures=[*expand("results/paper/{design}/figure_mse.png", design=DESIGNS), "results/simulation/chosen_gamma.png"],
        losses="results/cache/simulation/losses.parquet",
        claims="results/simulation/claims.csv",
        comparison=rules.compare_with_paper.output.comparison,
        box=rules.box_experiment.output[0],
        code=PAGES,
    output:
        page=report("results/report.html", CAPTIONS / "page.rst", category="Overview"),
        config="results/config.yaml",
    params:
        titles={name: ANALYSES[name].title for name in config["analyses"]},
        config=config,
    log:
        "results/logs/run_report.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "run_report.py"
