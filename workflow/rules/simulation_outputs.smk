"""Tables 1 to 6, Figures 1 and 2, the added figures, the comparison with the paper, and its page."""


use rule script_job as simulation_tables with:
    localrule: True
    wildcard_constraints:
        design="|".join(DESIGNS),
    input:
        measures=summary_of("measures"),
        losses=summary_of("losses"),
        recipe=recipe("simulation_tables", design=design_settings, contamination=CONTAMINATIONS[0], source=summary_of("losses")),
    output:
        csv=[
            report(f"results/paper/{{design}}/table_{number:02}.csv", CAPTIONS / "simulation_table.rst", category="Simulation", subcategory="{design}")
            for number in range(1, 7)
        ],
        tex=[f"results/paper/{{design}}/table_{number:02}.tex" for number in range(1, 7)],
    log:
        "results/logs/simulation_tables/{design}.log",
    benchmark:
        "results/logs/simulation_tables/{design}.tsv"


use rule script_job as simulation_figures with:
    localrule: True
    input:
        measures="results/cache/simulation/measures.parquet",
        recipe=recipe("simulation_figures", printed_values, design=design_settings, contamination=CONTAMINATIONS[0]),
    output:
        unrestricted=figure_files("results/paper/{design}/figure_1", "bias", "Simulation", "{design}"),
        restricted=figure_files("results/paper/{design}/figure_2", "bias", "Simulation", "{design}"),
        mse=figure_files("results/paper/{design}/figure_mse", "mse", "Simulation", "{design}"),
    priority: 2
    log:
        "results/logs/simulation_figures/{design}.log",
    benchmark:
        "results/logs/simulation_figures/{design}.tsv"


use rule script_job as summary_figures with:
    localrule: True
    input:
        ratios="results/{scope}/claim_ratios.csv",
        chosen="results/cache/{scope}/chosen.parquet",
        recipe=recipe("summary_figures"),
    output:
        gain=figure_files("results/{scope}/dpd_gain", "gain", "Simulation"),
        chosen_gamma=figure_files("results/{scope}/chosen_gamma", "chosen_gamma", "Simulation"),
    priority: 1
    log:
        "results/logs/summary_figures/{scope}.log",
    benchmark:
        "results/logs/summary_figures/{scope}.tsv"


use rule script_job as compare_with_paper with:
    localrule: True
    input:
        measures="results/cache/simulation/measures.parquet",
        losses="results/cache/simulation/losses.parquet",
        recipe=recipe("compare_with_paper", printed_values, designs=PAPER_DESIGNS),
    output:
        comparison=report("results/simulation/comparison.csv", CAPTIONS / "comparison.rst", category="Against the paper"),
        check="results/simulation/printed_check.csv",
    log:
        "results/logs/compare_with_paper.log",
    benchmark:
        "results/logs/compare_with_paper.tsv"


use rule script_job as run_report with:
    localrule: True
    input:
        descriptions=expand("results/cache/analyses/{name}/description.json", name=config["analyses"]),
        shown=SHOWN_ON_THE_PAGE,
        measures="results/cache/simulation/measures.parquet",
        losses="results/cache/simulation/losses.parquet",
        claims="results/simulation/claims.csv",
        ratios="results/simulation/claim_ratios.csv",
        comparison=rules.compare_with_paper.output.comparison,
        box=rules.box_experiment.output.table,
        recipe=recipe("run_report", printed_values, config=config, tabled=TABLED, analyses=ANALYSES_ON_THE_PAGE),
    output:
        page=report("results/report.html", CAPTIONS / "page.rst", category="Overview"),
        config="results/config.yaml",
        provenance="results/provenance.json",
    log:
        "results/logs/run_report.log",
    benchmark:
        "results/logs/run_report.tsv"
