"""The paths, inputs and settings that the rules of a user's studies look up."""

import json

from paneldpd.studies.tasks import jobs as study_jobs

STUDIES = studies_of(config)
STUDY_JOBS = {name: study_jobs(study, config["batch_size"]) for name, study in STUDIES.items()}
STUDY_FITS = "results/cache/studies/{study}/jobs/{share}.json"
STUDY_RESULTS = expand("results/studies/{study}/{file}", study=STUDIES, file=["report.html", "performance.csv", "estimates.parquet"])


def study_of(wildcards):
    if wildcards.study not in STUDIES:
        raise WorkflowError(f"There is no study {wildcards.study!r}. Add it under `studies`.")
    return STUDIES[wildcards.study]


def tasks_of(wildcards):
    return STUDY_JOBS[study_of(wildcards).name][int(wildcards.share) - 1]


def study_files(wildcards):
    return {name: name for name in study_of(wildcards).files}


def study_engine(wildcards):
    methods = [method for method in study_of(wildcards).methods.values() if isinstance(method, dict)]
    return engine("search", "subjects", "counts") if any(method.get("unit") == "count" for method in methods) else engine("search", "subjects")


def study_fits(wildcards):
    shares = range(1, len(STUDY_JOBS[study_of(wildcards).name]) + 1)
    return expand(STUDY_FITS, study=wildcards.study, share=shares)


def study_settings(wildcards):
    """With the order of its mappings, which a recipe's digest ignores."""
    return json.dumps(study_of(wildcards).config)


def study_minutes(wildcards, attempt):
    """The cost of a user's function is not known. A job that runs out of time keeps the tasks that it finished."""
    return attempt**2 * (30 + int(sum(task.seconds for task in tasks_of(wildcards)) / 6))
