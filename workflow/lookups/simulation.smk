"""The paths, inputs and settings that the simulation rules look up."""

SCENARIO = Path("results/cache/simulation/{design}/epsilon={epsilon}")
DATA = SCENARIO / "{contamination}/data/{batch}.parquet"
FITS = SCENARIO / "fits/gamma={gamma}/{batch}.parquet"
TUNED = SCENARIO / "{contamination}/tuned/{batch}.parquet"
FITS_IN_A_SCENARIO = config["replicates"] * len(CONTAMINATIONS) * (2 * len(GAMMAS) + 4)
DATA_OF_EVERY_KIND = expand(DATA, contamination=CONTAMINATIONS, allow_missing=True)


def design_settings(wildcards):
    return config["designs"][wildcards.design]


def tuned_fits(wildcards):
    everything = wildcards.scope.endswith("extended")
    designs, kinds = (DESIGNS, CONTAMINATIONS) if everything else (TABLED, CONTAMINATIONS[:1])
    return expand(TUNED, design=designs, contamination=kinds, epsilon=EPSILONS, batch=REPLICATE_BATCHES)


def summary_of(kind):
    """A design's summary: from the default run if that tunes it, and otherwise from the extended one."""
    default, extended = (f"results/cache/{scope}/{kind}.parquet" for scope in ("simulation", "simulation/extended"))
    return lambda wildcards: default if wildcards.design in TABLED else extended
