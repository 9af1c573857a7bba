"""The checked settings, and what every stage shares."""

import json
import os
import sys

import yaml

import paneldpd
from paneldpd.errors import InputError
from paneldpd.options import DEFAULT, Options
from paneldpd.pipeline import configuration

PACKAGE = Path(paneldpd.__file__).parent
SCRIPTS = ROOT / "scripts"
CAPTIONS = ROOT / "workflow" / "report"
ENVIRONMENT = ROOT / "envs" / "environment.yaml"

# A job in a conda environment sees Snakemake's installed packages, but not a checkout that is only linked there.
if PACKAGE.parent.resolve() == (ROOT / "src").resolve():
    os.environ.update(PYTHONPATH=os.pathsep.join(filter(None, [str(PACKAGE.parent), os.getenv("PYTHONPATH")])))

try:
    schema = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))
    config.update(configuration.checked(config, schema))
except InputError as error:
    raise WorkflowError(str(error)) from None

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
    epsilon="[0-9.e-]+",
    gamma=f"[0-9.e-]+|{DEFAULT}",
    batch="[0-9]+-[0-9]+",
    folder="paper|analyses",
    scope="simulation|simulation/extended",


def code(*patterns):
    """The package's files that a rule runs. As inputs, they make an edit rerun the rule."""
    found = [list(PACKAGE.glob(pattern)) for pattern in patterns]
    assert all(found), f"One of {patterns} names no file."
    return sorted(str(path) for paths in found for path in paths)


ENGINE = code("options.py", "core/**/*.py", "constraints/*.py", "design/*.py", "inference/*.py", "estimation/*.py")
DRAWING = code("drawing/*.py", "drawing/*.mplstyle", "*/figures.py", "labels.py")
PAGES = code("reports/pages.py", "paper/page.py", "*/templates/*")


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
            f"results/cache/analyses/{name}/tuning.json",
            f"results/analyses/{name}/report.html",
            f"results/analyses/{name}/estimates.csv",
            *paper_items(ANALYSES[name].tables_folder, range(7, 12), (3, 4)),
        )
    ]


def check_input_files():
    """Stop on a user's bad file before any job has removed an earlier result."""
    for analysis in (ANALYSES[name] for name in SELECTED):
        if analysis.settings.get("data") and not analysis.generated:
            from paneldpd.reports.analysis import check_before_running

            try:
                options, bubble_by = Options(**analysis.model), analysis.settings.get("bubble_by")
                print(check_before_running(analysis.path, analysis.reading, options, bubble_by), file=sys.stderr)
            except InputError as error:
                raise WorkflowError(str(error)) from None


def announce_reports():
    pages = [Path("results/report.html")] * (not config["data"])
    for page in pages + [Path(f"results/analyses/{name}/report.html") for name in SELECTED]:
        if page.exists():
            print(f"Report: {page}", file=sys.stderr)
