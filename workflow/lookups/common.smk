"""The checked settings, and what every stage shares."""

import json
import os
import sys

import yaml

from paneldpd import limits
from paneldpd.errors import InputError
from paneldpd.options import Options
from paneldpd.pipeline import config_files, configuration
from paneldpd.pipeline.fingerprints import PACKAGE
from paneldpd.pipeline.planning import Plan

CAPTIONS = ROOT / "workflow" / "report"
ENVIRONMENT = ROOT / "envs" / "environment.yaml"
PRINTED = "the paper's printed values"

# Paths reach a job through its environment, so that a move reruns nothing, and a space in one does no harm.
RUN = '"$PANELDPD_PYTHON" -P -m paneldpd.pipeline.start "$PANELDPD_SCRIPTS"/{params.job:q} {log:q}'
IN_CONDA = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)
os.environ.update(PANELDPD_PYTHON="python" if IN_CONDA else sys.executable, PANELDPD_SCRIPTS=str(ROOT / "scripts"))
if IN_CONDA:
    os.environ.update(PYTHONPATH=os.pathsep.join(filter(None, [str(PACKAGE.parent), os.getenv("PYTHONPATH")])))


def located(name):
    """A user's file: in the working folder or, failing that, where the command was given."""
    path = Path(name).expanduser()
    return path if path.exists() or not Path(workflow.workdir_init, path).exists() else Path(workflow.workdir_init, path)


def new_plan():
    schema = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))
    given = workflow.config_settings
    files = [ROOT / "config.yaml", *map(Path, given.configfiles)]
    try:
        settings = configuration.checked(config_files.merged(files, given.config, given.config_args or [], schema), schema)
    except InputError as error:
        raise WorkflowError(str(error)) from None
    analyses = configuration.analyses(settings, ROOT / "data").values()
    names = [name for each in analyses for name in (not each.generated and each.path, each.settings.get("predict")) if name]
    outside = {PRINTED: ROOT / "data" / "paper_printed.csv"} | {name: located(name) for name in names}
    return Plan.made(settings, ROOT / "scripts", outside, limits.FILE_BYTES)


PLAN = (not workflow.is_main_process and Plan.inherited()) or new_plan()
config.clear()
config.update(PLAN.config)

GAMMAS = configuration.path_numbers(config["gammas"])
EPSILONS = configuration.path_numbers(config["simulation"]["epsilons"])
DESIGNS = config["simulation"]["designs"]
CONTAMINATIONS = config["simulation"]["contaminations"]
TABLED = [design for design in DESIGNS if design in config["simulation"]["tables"]] or DESIGNS[:1]
REPLICATE_BATCHES = configuration.batches(config["replicates"], config["batch_size"], 1000)

ANALYSES = configuration.analyses(config, ROOT / "data")
SELECTED = list(ANALYSES)[-1:] if config["data"] else config["analyses"]


report: CAPTIONS / "workflow.rst"


wildcard_constraints:
    name="[^/]+",
    digest="[0-9a-z]+",
    design="[^/]+",
    contamination="[a-z]+",
    batch="[0-9]+-[0-9]+",
    folder="paper|analyses",
    share="[0-9]+",
    scope="simulation|simulation/extended",


def recipe(rule, outside=None, **params):
    """The input that holds a job's settings, each a value or a function of the wildcards, and its files from `outside`."""

    def path(wildcards):
        values = {key: value(wildcards) if callable(value) else value for key, value in params.items()}
        named = dict(wildcards.items())
        return PLAN.recipe(rule, named, values, outside(wildcards) if outside else {}, workflow.is_main_process)

    return path


def job_arguments(wildcards, input, output):
    """The script, which is named after its rule as the recipe's folder is, and the job's files."""
    return [f"{Path(input.recipe).parent.name}.py", json.dumps({"input": dict(input.items()), "output": dict(output.items())})]


def engine(*parts):
    """Not `ancient`: Snakemake then skips its other checks of a job whenever the engine is due to be compiled."""
    return [f"results/cache/engine/{part}.txt" for part in ("search", "subjects", *parts)]


def figure_files(stem, caption, category, subcategory=None):
    return [f"{stem}.pdf", report(f"{stem}.png", CAPTIONS / f"{caption}.rst", category=category, subcategory=subcategory)]


def paper_items(folder, tables, figures):
    return [
        *(f"{folder}/table_{number:02}.{kind}" for number in tables for kind in ("csv", "tex")),
        *(f"{folder}/figure_{number}.{kind}" for number in figures for kind in ("pdf", "png")),
    ]


def study_targets(designs):
    items = [paper_items(f"results/paper/{design}", range(1, 7), (1, 2)) for design in designs]
    return ["results/report.html", "results/simulation/performance.csv", *sum(items, [])]


def analysis_targets(names):
    return [
        path
        for name in names
        for path in (
            f"results/analyses/{name}/report.html",
            f"results/analyses/{name}/estimates.csv",
            f"results/analyses/{name}/sensitivity.csv",
            *[f"results/analyses/{name}/predictions.csv"] * ("predict" in ANALYSES[name].settings),
            *paper_items(ANALYSES[name].tables_folder, range(7, 12), (3, 4)),
        )
    ]


def check_input_files():
    """Stop on a user's bad file before any job has removed an earlier result."""
    for name in sorted({job.wildcards.name for job in workflow.dag.needrun_jobs() if job.wildcards.get("name") in ANALYSES}):
        if (analysis := ANALYSES[name]).settings.get("data") and not analysis.generated:
            from paneldpd.reports.analysis import check_before_running

            try:
                path, options = PLAN.files[analysis.path][0], Options(**analysis.model)
                print(check_before_running(path, analysis.reading, options, analysis.settings), file=sys.stderr)
            except InputError as error:
                raise WorkflowError(str(error)) from None


def announce_reports():
    pages = [job.output.page for job in workflow.dag.jobs if job.rule.name in ("run_report", "analysis_report")]
    for page in sorted(pages, key=len):
        print(f"Report: {page}", file=sys.stderr)
