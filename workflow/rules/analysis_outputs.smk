"""Tables 7 to 11, Figures 3 and 4, the other figures of an analysis, and its page."""


rule analysis_tables:
    input:
        panel=stored_panel,
        tuning=rules.tune_panel.output.tuning,
        bootstrap=rules.summarise_bootstrap.output.bootstrap,
        goodness=rules.summarise_bootstrap.output.goodness,
        recipe=analysis_recipe(
            "analysis_tables",
            title=about("title"),
            gammas=fixed_gammas,
            gamma=about("gamma"),
            zeta=setting("zeta", 1),
            simulated=setting("simulated", False),
        ),
    output:
        csv=[
            report(f"results/{{folder}}/{{name}}/table_{number:02}.csv", CAPTIONS / "analysis_table.rst", category="Analyses", subcategory="{name}")
            for number in range(7, 12)
        ],
        tex=[f"results/{{folder}}/{{name}}/table_{number:02}.tex" for number in range(7, 12)],
    params:
        job=job_arguments,
    threads: 1
    log:
        "results/logs/analysis_tables/{folder}/{name}.log",
    benchmark:
        "results/logs/analysis_tables/{folder}/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule data_figures:
    input:
        panel=stored_panel,
        recipe=recipe("data_figures", panel=stored_panel, title=about("title"), bubble_by=setting("bubble_by")),
    output:
        stacked=figure_files("results/{folder}/{name}/figure_3", "stacked", "Analyses", "{name}"),
        bubbles=figure_files("results/{folder}/{name}/figure_4", "bubbles", "Analyses", "{name}"),
    params:
        job=job_arguments,
    threads: 1
    priority: 1
    log:
        "results/logs/data_figures/{folder}/{name}.log",
    benchmark:
        "results/logs/data_figures/{folder}/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule fit_figures:
    input:
        estimates=rules.fit_panel.output.estimates,
        means=rules.fit_panel.output.means,
        curves=rules.diagnose.output.curves,
        description=rules.diagnose.output.description,
        recipe=recipe("fit_figures", title=about("title"), gammas=fixed_gammas),
    output:
        **{key: figure_files(f"results/analyses/{{name}}/{stem}", key, "Analyses", "{name}") for key, stem in ANALYSIS_FIGURES.items()},
    params:
        job=job_arguments,
    threads: 1
    priority: 2
    log:
        "results/logs/fit_figures/{name}.log",
    benchmark:
        "results/logs/fit_figures/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN


rule analysis_report:
    input:
        **{key: f"results/analyses/{{name}}/{stem}.png" for key, stem in ANALYSIS_FIGURES.items()},
        stacked=lambda wildcards: f"{analysis_of(wildcards).tables_folder}/figure_3.png",
        bubbles=lambda wildcards: f"{analysis_of(wildcards).tables_folder}/figure_4.png",
        tables=lambda wildcards: [f"{analysis_of(wildcards).tables_folder}/table_{number:02}.csv" for number in range(7, 12)],
        description=rules.diagnose.output.description,
        recipe=recipe("analysis_report", title=about("title"), config=lambda wildcards: configuration.own_settings(config, analysis_of(wildcards))),
    output:
        page=report("results/analyses/{name}/report.html", CAPTIONS / "page.rst", category="Analyses", subcategory="{name}"),
        config="results/analyses/{name}/config.yaml",
    params:
        job=job_arguments,
    threads: 1
    log:
        "results/logs/analysis_report/{name}.log",
    benchmark:
        "results/logs/analysis_report/{name}.tsv"
    conda:
        ENVIRONMENT
    shell:
        RUN
