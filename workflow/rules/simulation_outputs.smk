"""Tables 1 to 6, Figures 1 and 2, the added figures, the comparison with the paper, and its page."""


rule simulation_tables:
    localrule: True
    wildcard_constraints:
        design="|".join(DESIGNS),
    input:
        measures=summary_of("measures"),
        losses=summary_of("losses"),
        recipe=fingerprint("simulation_tables"),
    output:
        csv=[
            report(f"results/paper/{{design}}/table_{number:02}.csv", CAPTIONS / "simulation_table.rst", category="Simulation", subcategory="{design}")
            for number in range(1, 7)
        ],
        tex=[f"results/paper/{{design}}/table_{number:02}.tex" for number in range(1, 7)],
    params:
        design=design_settings,
        contamination=CONTAMINATIONS[0],
    log:
        "results/logs/simulation_tables/{design}.log",
    benchmark:
        "results/logs/simulation_tables/{design}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/simulation_tables.py"


rule simulation_figures:
    localrule: True
    input:
        measures="results/cache/simulation/measures.parquet",
        recipe=fingerprint("simulation_figures", outside=printed_values),
    output:
        unrestricted=figure_files("results/paper/{design}/figure_1", "bias", "Simulation", "{design}"),
        restricted=figure_files("results/paper/{design}/figure_2", "bias", "Simulation", "{design}"),
        mse=figure_files("results/paper/{design}/figure_mse", "mse", "Simulation", "{design}"),
    params:
        design=design_settings,
        contamination=CONTAMINATIONS[0],
    priority: 2
    log:
        "results/logs/simulation_figures/{design}.log",
    benchmark:
        "results/logs/simulation_figures/{design}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/simulation_figures.py"


rule summary_figures:
    localrule: True
    input:
        ratios="results/{scope}/claim_ratios.csv",
        chosen="results/cache/{scope}/chosen.parquet",
        recipe=fingerprint("summary_figures"),
    output:
        gain=figure_files("results/{scope}/dpd_gain", "gain", "Simulation"),
        chosen_gamma=figure_files("results/{scope}/chosen_gamma", "chosen_gamma", "Simulation"),
    priority: 1
    log:
        "results/logs/summary_figures/{scope}.log",
    benchmark:
        "results/logs/summary_figures/{scope}.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/summary_figures.py"


rule compare_with_paper:
    localrule: True
    input:
        measures="results/cache/simulation/measures.parquet",
        losses="results/cache/simulation/losses.parquet",
        recipe=fingerprint("compare_with_paper", outside=printed_values),
    output:
        comparison=report("results/simulation/comparison.csv", CAPTIONS / "comparison.rst", category="Against the paper"),
        check="results/simulation/printed_check.csv",
    params:
        designs=PAPER_DESIGNS,
    log:
        "results/logs/compare_with_paper.log",
    benchmark:
        "results/logs/compare_with_paper.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/compare_with_paper.py"


rule run_report:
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
        algorithm=rules.box_experiment.output.algorithm,
        recipe=fingerprint("run_report", outside=printed_values),
    output:
        page=report("results/report.html", CAPTIONS / "page.rst", category="Overview"),
        config="results/config.yaml",
        provenance="results/provenance.json",
    params:
        config=config,
        tabled=TABLED,
        analyses=ANALYSES_ON_THE_PAGE,
    log:
        "results/logs/run_report.log",
    benchmark:
        "results/logs/run_report.tsv"
    conda:
        ENVIRONMENT
    message:
        MESSAGE
    script:
        "../../scripts/run_report.py"
