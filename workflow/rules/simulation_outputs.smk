"""Tables 1 to 6, Figures 1 and 2, the added figures, and the comparison with the paper."""


rule simulation_tables:
    wildcard_constraints:
        design="|".join(DESIGNS),
    input:
        measures=summary_of("measures"),
        losses=summary_of("losses"),
        code=code("reports/latex.py", "paper/tables.py", "labels.py"),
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
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "simulation_tables.py"


rule simulation_figures:
    input:
        measures="results/cache/simulation/measures.parquet",
        code=DRAWING,
    output:
        unrestricted=figure_files("results/paper/{design}/figure_1", "bias", "Simulation", "{design}"),
        restricted=figure_files("results/paper/{design}/figure_2", "bias", "Simulation", "{design}"),
        mse=figure_files("results/paper/{design}/figure_mse", "mse", "Simulation", "{design}"),
    params:
        design=design_settings,
        contamination=CONTAMINATIONS[0],
    log:
        "results/logs/simulation_figures/{design}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "simulation_figures.py"


rule chosen_gamma_figure:
    input:
        chosen="results/cache/{scope}/chosen.parquet",
        code=DRAWING,
    output:
        figure_files("results/{scope}/chosen_gamma", "chosen_gamma", "Simulation"),
    log:
        "results/logs/chosen_gamma_figure/{scope}.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "chosen_gamma_figure.py"


rule compare_with_paper:
    input:
        printed=ROOT / "data" / "paper_printed.csv",
        measures="results/cache/simulation/measures.parquet",
        losses="results/cache/simulation/losses.parquet",
        code=code("paper/comparison.py"),
    output:
        comparison=report("results/simulation/comparison.csv", CAPTIONS / "comparison.rst", category="Against the paper"),
        check="results/simulation/printed_check.csv",
    params:
        designs={design: config["designs"][design] for design in DESIGNS if design in ("as_coded", "as_written")},
    log:
        "results/logs/compare_with_paper.log",
    conda:
        ENVIRONMENT
    script:
        SCRIPTS / "compare_with_paper.py"
