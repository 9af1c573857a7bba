"""The paths, inputs and settings that the simulation rules look up."""

# A job covers a design's scenarios for one batch. It caches each apart, and these files list them.
DATA = "results/cache/simulation/{design}/data/{batch}.json"
FITS = "results/cache/simulation/{design}/fits/{batch}.json"
TUNED = "results/cache/simulation/{design}/tuned/{contamination}/{batch}.json"
FITS_IN_A_SCENARIO = config["replicates"] * len(CONTAMINATIONS) * (2 * len(GAMMAS) + 4)


def design_settings(wildcards):
    return config["designs"][wildcards.design]


def tuned_fits(wildcards):
    designs = DESIGNS if wildcards.scope.endswith("extended") else TABLED
    return expand(TUNED, design=designs, contamination=CONTAMINATIONS, batch=REPLICATE_BATCHES)


def extended_from(wildcards):
    """The extended results rest on the default ones, so that they go when those are replaced."""
    return ["results/cache/simulation/measures.parquet"] if wildcards.scope.endswith("extended") else []


def summary_of(kind):
    """A design's summary: from the default run if that tunes it, and otherwise from the extended one."""
    default, extended = (f"results/cache/{scope}/{kind}.parquet" for scope in ("simulation", "simulation/extended"))
    return lambda wildcards: default if wildcards.design in TABLED else extended


def printed_values(wildcards):
    return {"printed": PRINTED}


PAPER_DESIGNS = {name: config["designs"][name] for name in DESIGNS if name in ("as_coded", "as_written")}
ANALYSES_ON_THE_PAGE = [{"name": name, "title": ANALYSES[name].title, "folder": ANALYSES[name].tables_folder} for name in config["analyses"]]
SHOWN_ON_THE_PAGE = [
    "results/simulation/chosen_gamma.png",
    "results/simulation/dpd_gain.png",
    *expand("results/paper/{design}/figure_mse.png", design=DESIGNS),
    *(path for design in TABLED for path in paper_items(f"results/paper/{design}", range(1, 7), (1, 2))),
    *(path for each in ANALYSES_ON_THE_PAGE for path in paper_items(each["folder"], DATA_TABLES, DATA_FIGURES)),
]
