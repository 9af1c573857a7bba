"""What every stage shares."""

from paneldpd.options import DEFAULT, RULES, Options
from paneldpd.pipeline.fingerprints import digest

CAPTIONS = ROOT / "workflow" / "report"

GAMMAS = configuration.path_numbers(config["gammas"])
EPSILONS = configuration.path_numbers(config["simulation"]["epsilons"])
DESIGNS = config["simulation"]["designs"]
CONTAMINATIONS = config["simulation"]["contaminations"]
TABLED = [design for design in DESIGNS if design in config["simulation"]["tables"]]
if not TABLED:
    TABLED = DESIGNS[:1]
    if workflow.is_main_process:
        print(f"simulation.tables names no design that is run. The page needs one, so {TABLED[0]} gets the tables.", file=sys.stderr)
REPLICATE_BATCHES = configuration.batches(config["replicates"], config["batch_size"], 1000)

# Tables 7 to 11 compare the fixed values of γ by their bootstraps.
DATA_TABLES = range(7, 12) if config["gammas"] and config["bootstrap"] != 0 else []
DATA_FIGURES = (3, 4) if config["gammas"] else []

ANALYSES = configuration.analyses(config, ROOT / "data")
SELECTED = list(ANALYSES)[-1:] if config["data"] else config["analyses"]


report: CAPTIONS / "workflow.rst"


wildcard_constraints:
    name="[^/]+",
    study="[^/]+",
    digest="[0-9a-z]+",
    design="[^/]+",
    contamination="[a-z]+",
    batch="[0-9]+-[0-9]+",
    share="[0-9]+",
    scope="simulation|simulation/extended",


def engine(*parts):
    """Not `ancient`: Snakemake then skips its other checks of a job whenever the engine is due to be compiled."""
    return [f"results/cache/engine/{part}.txt" for part in parts]


def each_attempt(amount):
    """A resource that grows with each retry. Times are in minutes, and allow for slow nodes."""
    return lambda wildcards, attempt: attempt * amount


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
    targets = []
    for name in names:
        targets.append(f"results/analyses/{name}/report.html")
        targets += paper_items(ANALYSES[name].tables_folder, DATA_TABLES, DATA_FIGURES)
    return targets


def check_input_files():
    """Stop on a user's bad file now. On a cluster its job would wait in the queue, and fail three times."""
    from paneldpd.reports.analysis import read_and_check

    names = {job.wildcards.name for job in workflow.dag.needrun_jobs() if job.rule.name == "fit_panel"}
    for name in sorted(names):
        analysis = ANALYSES[name]
        if analysis.generated or not analysis.settings.get("data"):
            continue
        files = {role: PLAN.files[file]["path"] for role, file in analysis.data_files.items()}
        try:
            print(read_and_check(files, analysis.reading, Options(**analysis.model), analysis.settings), file=sys.stderr)
        except InputError as error:
            raise WorkflowError(str(error)) from None


def announce_reports():
    pages = [job.output.page for job in workflow.dag.jobs if job.rule.name in ("run_report", "analysis_report", "study_report")]
    for page in sorted(pages, key=len):
        print(f"Report: {page}", file=sys.stderr)
