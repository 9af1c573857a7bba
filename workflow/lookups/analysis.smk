"""The paths, inputs and settings that the analysis rules look up."""

FOLDER = "results/analyses/{name}"
PANEL = "results/cache/analyses/{name}/panel.parquet"
DRAWS = "results/cache/analyses/{name}/bootstrap/{share}.json"

# The rule `diagnose` declares these, so that they need no bootstrap. Any other file that it writes is a target too.
ANALYSIS_TABLES = ["effects", "sensitivity", "tests", "checks", "alternatives", "groups", "mean_curves", "unusual_subjects", "set_aside"]
CAPTION_OF_FIGURE = {
    "forest": "forest",
    "mean_curves": "curves",
    "residuals": "residuals",
}
if config["gammas"]:
    CAPTION_OF_FIGURE |= {"observed_vs_fitted": "fitted", "estimates_vs_gamma": "path", "figure_3": "stacked", "figure_4": "bubbles"}

if config["bootstrap"] != "auto":  # A job takes about one batch of every estimator. No samples need no job.
    BOOTSTRAP_JOBS = len(configuration.batches(config["bootstrap"], config["batch_size"], 500))
elif config["data"]:  # A file alone has the cores to itself.
    BOOTSTRAP_JOBS = 2
else:
    BOOTSTRAP_JOBS = 1


def analysis_of(wildcards):
    if wildcards.name not in ANALYSES:
        raise WorkflowError(f"There is no data set {wildcards.name!r}. Set `data`, or add it under `datasets`.")
    return ANALYSES[wildcards.name]


def about(attribute):
    return lambda wildcards: getattr(analysis_of(wildcards), attribute)


def report_settings(wildcards):
    return analysis_of(wildcards).reporting | {"seed": config["seed"]}


def own_config(wildcards):
    return configuration.own_settings(config, analysis_of(wildcards))


def fixed_gammas(wildcards):
    return sorted({float(gamma) for gamma in config["gammas"]})


def tuning_settings(wildcards):
    """With no `gammas` to compare, no rule chooses γ but one that `gamma` names."""
    if config["gammas"]:
        return config["tuning"]
    return config["tuning"] | {"rules": [rule for rule in RULES if rule == analysis_of(wildcards).gamma]}


def is_made_by_rules(analysis):
    """In a module, the importing workflow's rules may make the data. They are then ordinary inputs."""
    return analysis.generated or IN_MODULE


def data_inputs(wildcards):
    analysis = analysis_of(wildcards)
    if analysis.generated:
        return analysis.data_files
    if IN_MODULE:
        return {role: local(str(located(name))) for role, name in analysis.data_files.items()}  # No prefix for these.
    return {}


def outside_data(wildcards):
    """Snakemake would take a brace in a user's path for a wildcard, so these reach a job through its recipe."""
    analysis = analysis_of(wildcards)
    return {} if is_made_by_rules(analysis) else analysis.data_files


def items_folder(wildcards):
    """It is named after the data's digest, so that going back to an earlier file finds its fits."""
    digests = [PLAN.files[name]["digest"] or "unread" for name in outside_data(wildcards).values()]
    if not digests:
        label = "generated"
    elif len(digests) == 1:
        label = digests[0][:16]
    else:
        label = digest(digests)
    return f"results/cache/analyses/{wildcards.name}/{label}"


def analysis_engine(wildcards):
    """The parts that its jobs need. If it runs alone, its first job compiles the search, and waits for no other part."""
    analysis = analysis_of(wildcards)
    parts = [] if config["data"] else ["search"]
    if analysis.settings.get("unit") == "count":
        parts += ["subjects", "counts"]
    elif config["gammas"] or analysis.gamma not in (DEFAULT, 0):
        parts += ["subjects"]
    return engine(*parts)


def megabytes(wildcards):
    analysis = analysis_of(wildcards)
    if analysis.generated:
        return 0
    return sum(PLAN.files[name]["size"] for name in analysis.data_files.values()) // 2**20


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
