"""The paths, inputs and settings that the analysis rules look up."""

CACHE = Path("results/cache/analyses/{name}/{digest}")


def analysis_of(wildcards):
    if wildcards.name not in ANALYSES:
        raise WorkflowError(f"There is no data set {wildcards.name!r}. Set `data`, or add it under `datasets`.")
    return ANALYSES[wildcards.name]


def model_settings(wildcards):
    return analysis_of(wildcards).model


def cached(file):
    return lambda wildcards: f"{analysis_of(wildcards).cache}/{file}"


def tuning_of(wildcards):
    return checkpoints.tune_panel.get(name=wildcards.name).output[0]


def analysis_gammas(wildcards):
    """The fixed values, the chosen ones, and any that the report is to be about."""
    chosen = json.loads(Path(tuning_of(wildcards)).read_text(encoding="utf-8"))["chosen"]
    own = analysis_of(wildcards).gamma
    numbers = [*config["gammas"], *chosen.values(), *([] if isinstance(own, str) else [own])]
    return configuration.path_numbers(numbers) + [own] * (own == DEFAULT)


def panel_fits(kind):
    return lambda wildcards: [f"{analysis_of(wildcards).cache}/gamma={gamma}/{kind}.parquet" for gamma in analysis_gammas(wildcards)]


def bootstrap_batches(wildcards):
    default = json.loads(Path(tuning_of(wildcards)).read_text(encoding="utf-8"))["bootstrap"]
    return [
        f"{analysis_of(wildcards).cache}/gamma={gamma}/bootstrap/{batch}.parquet"
        for gamma in analysis_gammas(wildcards)
        for batch in configuration.batches(configuration.bootstrap_size(config["bootstrap"], default, gamma), config["batch_size"], default)
    ]


ANALYSIS_FIGURES = {"fitted": "observed_vs_fitted", "path": "estimates_vs_gamma", "curves": "mean_curves"}


def title_of(wildcards):
    return analysis_of(wildcards).title


def setting(key, default=None):
    return lambda wildcards: analysis_of(wildcards).settings.get(key, default)
