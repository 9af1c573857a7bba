"""The paths, inputs and settings that the analysis rules look up."""

DRAWS = "results/cache/analyses/{name}/bootstrap/{share}.json"
ANALYSIS_FIGURES = {
    "forest": "forest",
    "curves": "mean_curves",
    "residuals": "residuals",
    "fitted": "observed_vs_fitted",
    "path": "estimates_vs_gamma",
}
ANALYSIS_TABLES = ["effects", "sensitivity", "tests", "checks", "alternatives", "groups", "mean_curves", "unusual_subjects", "set_aside"]

# With the samples set by hand, a job takes about one batch of every estimator. A file alone has the cores to itself.
BOOTSTRAP_JOBS = (
    (3 if config["data"] else 1)
    if config["bootstrap"] == "auto"
    else len(configuration.batches(config["bootstrap"], config["batch_size"], 500))
)


def analysis_of(wildcards):
    if wildcards.name not in ANALYSES:
        raise WorkflowError(f"There is no data set {wildcards.name!r}. Set `data`, or add it under `datasets`.")
    return ANALYSES[wildcards.name]


def about(attribute):
    return lambda wildcards: getattr(analysis_of(wildcards), attribute)


def setting(key, default=None):
    return lambda wildcards: analysis_of(wildcards).settings.get(key, default)


def fixed_gammas(wildcards):
    return analysis_of(wildcards).gammas(config["gammas"])


def data_file(wildcards):
    return {} if analysis_of(wildcards).generated else {"data": analysis_of(wildcards).path}


def stored_panel(wildcards):
    """It lies under its file's digest, so that two files never share intermediates, whatever their names."""
    analysis = analysis_of(wildcards)
    digest = "generated" if analysis.generated else PLAN.files[analysis.path][1] or "unread"
    return f"results/cache/analyses/{analysis.name}/{digest}/panel.parquet"


def analysis_recipe(rule, outside=None, **params):
    return recipe(rule, outside, panel=stored_panel, model=about("model"), **params)


def analysis_engine(wildcards):
    return engine(*["counts"] * (analysis_of(wildcards).settings.get("unit") == "count"))


def megabytes(wildcards):
    return 0 if analysis_of(wildcards).generated else PLAN.files[analysis_of(wildcards).path][2] // 2**20


def analysis_threads(wildcards):
    """One fit gains from threads only on a large file."""
    return 4 if megabytes(wildcards) >= 8 else 1


def analysis_memory(wildcards, attempt):
    return attempt * (1000 + 40 * megabytes(wildcards))


def lister_of(wildcards):
    """The job that makes a cached item."""
    kind, owner, *parts, batch = wildcards.item.split("/")
    if kind == "analyses":
        if parts[-1] != "bootstrap":
            return [f"results/cache/analyses/{owner}/estimates.parquet"]
        return expand(DRAWS, name=owner, share=range(1, BOOTSTRAP_JOBS + 1))
    pattern = {"data": DATA, "tuned": TUNED}.get(parts[-1], FITS)
    return expand(pattern, design=owner, contamination=parts[1], batch=batch)
