"""A folder of results holds what its settings made, whole, and says what made it."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
import tomllib
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import pandas as pd
import pytest
import scipy
import yaml
from support import ROOT, draw, long_form, planned_rules, snakemake, snakemake_command, stamps

import paneldpd
from paneldpd import software
from paneldpd.estimation.estimate import estimate_panel
from paneldpd.estimators import SCREENED
from paneldpd.options import Options
from paneldpd.pipeline.receipts import all_receipts
from paneldpd.pipeline.upgrades import keep_earlier_results
from paneldpd.reports.folder import write_report
from paneldpd.reports.settings import ReportSettings

RESULTS = "results/analyses/visits"
SETTINGS = {
    "data": "visits.csv",
    "read": {"subjects": "people.csv"},
    "covariates": ["treated"],
    "predict": "new.csv",
    "gammas": [0],
    "bootstrap": 6,
    "tuning": {"grid": [0.2], "pilots": [0.2]},
}


def run(folder, *arguments, changes=None, **options):
    (folder / "run.yaml").write_text(yaml.safe_dump(SETTINGS | (changes or {})))
    return snakemake(folder, *arguments, "--configfile", "run.yaml", **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def cut_short(path):
    path.write_bytes(path.read_bytes()[:100])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    long_form(draw(1, 40, a=[4], b=[0.5])[0]).to_csv(folder / "visits.csv", index=False)
    pd.DataFrame({"subject": range(1, 41), "treated": [0, 1] * 20}).to_csv(folder / "people.csv", index=False)
    (folder / "new.csv").write_text("treated\n1\n")
    run(folder)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


@pytest.mark.slow
def test_provenance_names_the_data_settings_and_software(original):
    record = json.loads((original / RESULTS / "provenance.json").read_text(encoding="utf-8"))
    sums = {
        name: sha256((original / name).read_bytes()).hexdigest() for name in ("new.csv", "people.csv", "visits.csv")
    }
    assert {entry["file"]: entry["sha256"] for entry in record["data"]} == sums
    assert SETTINGS.items() <= record["settings"].items()
    assert record["seed"] == 250321534
    assert [record["model"][key] for key in ("gamma", "frailty", "baseline")] == ["default", "gamma", "power"]
    assert record["libraries"]["scipy"] == scipy.__version__
    assert record["paneldpd"]["version"] == paneldpd.__version__
    if (ROOT / ".git").exists():
        head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True).stdout
        assert record["paneldpd"]["commit"] == head.strip()


@pytest.mark.slow
def test_every_result_is_on_a_receipt(original):
    receipts = [json.loads(path.read_text()) for path in original.glob("results/.receipts/*/*.json")]
    listed = {path for receipt in receipts for path in receipt["wrote"]}
    assert listed == {f"results/{path}" for path in stamps(original)} - {"results/.paneldpd-version"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "spoil", "rule"),
    [
        (f"{RESULTS}/methods.md", Path.unlink, "diagnose"),
        (f"{RESULTS}/predictions.csv", Path.unlink, "diagnose"),
        (f"{RESULTS}/bootstrap.csv", Path.unlink, "analysis_report"),
        (f"{RESULTS}/estimates.csv", cut_short, "fit_panel"),
        ("people.csv", cut_short, "fit_panel"),
    ],
)
def test_a_missing_or_changed_file_reruns_its_job(folder, path, spoil, rule):
    spoil(folder / path)
    planned = planned_rules(run(folder, "--dry-run", "--rerun-triggers", "mtime"))
    assert rule in planned
    assert ("fit_panel" in planned) == (rule == "fit_panel")


@pytest.mark.slow
def test_a_damaged_cache_is_made_anew(folder, original):
    (item,) = folder.glob("results/cache/analyses/visits/*/gamma=default/estimates.parquet")
    content = bytearray(item.read_bytes())
    variance = pd.read_parquet(item).set_index("parameter").loc["frailty_variance", "estimate"]
    content[content.index(variance.tobytes()) + 6] ^= 8
    item.write_bytes(content)
    assert pd.read_parquet(item).set_index("parameter").loc["frailty_variance", "estimate"] != variance
    cut_short(folder / "results/cache/analyses/visits/panel.parquet")
    run(folder)
    assert contents(folder / RESULTS) == contents(original / RESULTS)


@pytest.mark.slow
def test_results_that_the_settings_no_longer_make_are_removed(folder):
    results = folder / RESULTS
    (results / "notes.csv").write_text("mine")
    run(folder, f"{RESULTS}/effects.csv", changes={"predict": None})
    assert not (results / "predictions.csv").exists()

    (results / "methods.md").write_text("in my own words")
    run(folder, f"{RESULTS}/estimates.csv", changes={"predict": None, "frailty": "none"})
    assert contents(results).keys() == {
        "estimates.csv",
        "observed_vs_fitted.csv",
        "tuning.csv",
        "notes.csv",
        "methods.md",
    }


@pytest.mark.slow
def test_results_are_still_known_once_the_cache_is_deleted(folder):
    shutil.rmtree(folder / "results/cache")
    run(folder, f"{RESULTS}/estimates.csv", changes={"predict": None, "frailty": "none"})
    assert contents(folder / RESULTS).keys() == {"estimates.csv", "observed_vs_fitted.csv", "tuning.csv"}


@pytest.mark.slow
def test_what_a_killed_job_wrote_is_cleared(folder):
    predictions = folder / RESULTS / "predictions.csv"
    predictions.unlink()
    command = snakemake_command(folder, f"{RESULTS}/effects.csv", "--configfile", "run.yaml")
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL, start_new_session=True) as process:
        while process.poll() is None and not any(map(lists_predictions, all_receipts(folder))):
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    assert predictions.exists()
    run(folder, "--unlock")
    run(folder, f"{RESULTS}/effects.csv", changes={"predict": None})
    assert not predictions.exists()


def lists_predictions(receipt):
    return "params" not in receipt.recipe and f"{RESULTS}/predictions.csv" in receipt.wrote


@pytest.mark.slow
def test_an_edited_result_is_never_lost(folder):
    for name in ("methods.md", "predictions.csv"):
        (folder / RESULTS / name).write_text("in my own words")
    printed = run(folder, f"{RESULTS}/effects.csv", changes={"predict": None})
    (copy,) = folder.glob("results/earlier/edited/*/analyses/visits/methods.md")
    assert copy.read_text() == "in my own words"
    assert f"A copy is kept as {copy.relative_to(folder)}" in printed
    assert "predictions.csv comes from earlier settings" in printed


@pytest.mark.slow
def test_another_scipy_computes_every_number_again(folder, tmp_path):
    (tmp_path / "libraries/scipy-99.0.dist-info").mkdir(parents=True)
    (tmp_path / "libraries/scipy-99.0.dist-info/METADATA").write_text("Name: scipy\nVersion: 99.0\n")
    before = stamps(folder)
    run(folder, libraries=[tmp_path / "libraries"])
    assert [path for path, stamp in stamps(folder).items() if before[path] == stamp] == [".paneldpd-version"]
    assert json.loads((folder / RESULTS / "provenance.json").read_bytes())["libraries"]["scipy"] == "99.0"
    assert "scipy 99.0," in (folder / RESULTS / "report.html").read_text(encoding="utf-8")


def test_every_dependency_that_shapes_a_result_is_tracked():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    in_conda = yaml.safe_load((ROOT / "envs/environment.yaml").read_text(encoding="utf-8"))["dependencies"]
    for_snakemake = {"pygments", "snakemake", "snakemake-executor-plugin-slurm"}
    for_jobs = {line.split(">")[0] for line in declared} - for_snakemake
    assert for_jobs <= {line.split(">")[0].removesuffix("-base") for line in in_conda}
    assert for_jobs - {"fonttools", "jsonschema", "pyyaml", "tqdm"} <= {
        *software.NUMERICAL,
        *software.OCCASIONAL.values(),
    }


@pytest.mark.slow
def test_an_upgrade_keeps_the_earlier_results(folder, original):
    # As version 0.2.0 left the folder: its name on the page alone, and a receipt of its rule for predictions.
    (folder / "results/.paneldpd-version").unlink()
    (folder / RESULTS / "report.html").write_text("<p>Seed 1. Python 3.11.7, paneldpd 0.2.0, numpy 2.4.6.</p>")
    shutil.rmtree(folder / "results/.receipts")
    receipts = folder / "results/cache/receipts"
    (receipts / "predict_rows").mkdir(parents=True)
    (receipts / "predict_rows/a.json").write_text('{"recipe": {"wildcards": {"name": "visits"}}, "read": {}}')
    before = contents(folder / RESULTS)

    printed = run(folder, f"{RESULTS}/effects.csv", changes={"predict": None})
    assert "The results of paneldpd 0.2.0 are kept in results/earlier/0.2.0" in printed
    assert contents(folder / "results/earlier/0.2.0/analyses/visits") == before
    assert not (folder / RESULTS / "predictions.csv").exists()
    assert keep_earlier_results(folder) is None


def test_no_copy_of_earlier_results_replaces_another(tmp_path):
    (tmp_path / "results").mkdir()
    for text in ("first", "second"):
        (tmp_path / "results/.paneldpd-version").write_text('"0.0.7"')
        (tmp_path / "results/report.html").write_text(text)
        keep_earlier_results(tmp_path)
    kept = {path.parent.name: path.read_text() for path in tmp_path.glob("results/earlier/*/report.html")}
    assert kept == {"0.0.7": "first", "0.0.7-2": "second"}


@pytest.mark.slow
def test_the_docs_example_of_a_new_rule(folder, tmp_path):
    section = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").partition("### Adding a rule")[2]
    rule, script = re.findall(r"```python\n(.*?)```", section, re.DOTALL)[:2]
    root = tmp_path / "project"
    shutil.copytree(ROOT, root, ignore=shutil.ignore_patterns(".*", "results", "tests", "docs", "src"))
    (root / "src").symlink_to(ROOT / "src")
    with (root / "workflow/rules/analysis.smk").open("a") as rules:
        rules.write(f"\n\n{rule}")
    (root / "scripts/sample_rows.py").write_text(script)

    target = "results/samples/visits.csv"
    assert planned_rules(run(folder, target, root=root)) == {"sample_rows"}
    assert len(pd.read_csv(folder / target)) == 10
    assert planned_rules(run(folder, target, "--dry-run", root=root, changes={"seed": 2})) == {"sample_rows"}
    shutil.rmtree(folder / ".snakemake")
    assert "Nothing to be done" in run(folder, target, root=root)
    cut_short(folder / target)
    assert planned_rules(run(folder, target, "--dry-run", root=root)) == {"sample_rows"}


@pytest.mark.slow
def test_a_job_takes_more_inputs_than_a_command_line_can_hold(tmp_path):
    root = tmp_path / "project"
    shutil.copytree(ROOT, root, ignore=shutil.ignore_patterns(".*", "results", "tests", "docs", "src"))
    (root / "src").symlink_to(ROOT / "src")
    names = [f"{number:0200}" for number in range(1000)]  # Linux allows an argument 131,072 bytes.
    for name in names:
        (tmp_path / name).touch()
    rules = root / "workflow/rules/data.smk"
    recipe = 'recipe=fingerprint("simulate_stand_in"),'
    rules.write_text(rules.read_text().replace(recipe, f"many={names}, {recipe}"))
    snakemake(tmp_path, "results/data/simulated_colds.csv", root=root)
    (receipt,) = all_receipts(tmp_path)
    assert list(receipt.read) == names


@pytest.mark.slow
def test_an_edit_to_a_module_of_the_user_s_reruns_the_scripts_that_import_it(tmp_path):
    root = tmp_path / "project"
    shutil.copytree(ROOT, root, ignore=shutil.ignore_patterns(".*", "results", "tests", "docs", "src"))
    (root / "src").symlink_to(ROOT / "src")
    script = root / "scripts/generate.py"
    script.write_text("import mine\n" + script.read_text().replace("frame(counts,", "frame(counts + mine.EXTRA,"))
    simulation = {"designs": ["as_coded"], "contaminations": ["cell"], "epsilons": [0]}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump({"replicates": 2, "simulation": simulation}))
    arguments = ["results/cache/simulation/as_coded/data/1-2.json", "--configfile", "run.yaml"]

    for extra in (100, 1000):
        (root / "scripts/mine.py").write_text(f"import paneldpd.nonparametric.curves\nEXTRA = {extra}")
        snakemake(tmp_path, *arguments, root=root)
        (item,) = json.loads((tmp_path / arguments[0]).read_text())
        assert pd.read_parquet(tmp_path / item["path"])["n[2,3]"].min() == extra
    assert "Nothing to be done" in snakemake(tmp_path, *arguments, root=root)
    (receipt,) = all_receipts(tmp_path)
    assert {"mine.py", "curves.py"} <= {Path(path).name for path in receipt.user_code}


@pytest.mark.slow
def test_a_forced_rule_computes_its_cached_tables_again(folder):
    before = stamps(folder)
    run(folder, f"{RESULTS}/estimates.csv", "--forcerun", "fit_panel")
    fits = [path for path in before if path.endswith(("criteria.parquet", "estimates.parquet"))]
    assert len(fits) > 3
    assert all(stamps(folder)[path] > before[path] for path in fits)


@pytest.mark.slow
def test_touch_marks_results_as_up_to_date_until_the_next_change(folder, original):
    run(folder, "--touch", changes={"seed": 2})
    assert "Nothing to be done" in run(folder, changes={"seed": 2})
    assert contents(folder / RESULTS) == contents(original / RESULTS)
    assert "bootstrap" in planned_rules(run(folder, "--dry-run", "--rerun-triggers", "mtime", changes={"seed": 3}))


@pytest.mark.slow
def test_delete_all_output_reaches_the_files_that_no_rule_declares(folder):
    (folder / RESULTS / "notes.txt").write_text("mine")
    before = stamps(folder)
    assert f"Would delete {RESULTS}/predictions.csv" in run(folder, "--delete-all-output", "--dry-run")
    assert stamps(folder) == before
    run(folder, "--delete-all-output")
    left = {path for path in stamps(folder) if not path.startswith("earlier/")}
    assert left == {".paneldpd-version", "analyses/visits/notes.txt"}


@pytest.mark.slow
def test_only_what_was_asked_for_is_computed_and_a_terminal_sees_it_early(folder):
    (folder / "run.yaml").write_text(yaml.safe_dump(SETTINGS | {"gamma": 0, "gammas": [], "bootstrap": 0}))
    shutil.rmtree(folder / "results/cache")
    shown = in_a_terminal(snakemake_command(folder, "--configfile", "run.yaml"), folder)
    assert planned_rules(shown) == {"fit_panel", "diagnose", "analysis_report", "all"}
    assert [path.name for path in folder.glob("results/cache/analyses/visits/*/gamma=*")] == ["gamma=0"]
    assert pd.read_csv(folder / RESULTS / "tuning.csv").empty
    assert not {"bootstrap.csv", "table_09.csv"} & contents(folder / RESULTS).keys()

    ratio = pd.read_csv(folder / RESULTS / "effects.csv")["rate_ratio"][0]
    assert f"{ratio:.4g}" in shown.partition("diagnose: results")[0]
    logs = "".join(path.read_text() for path in folder.glob("results/logs/**/*.log"))
    piped = run(folder, f"{RESULTS}/estimates.csv")
    assert "not been checked yet" in shown
    assert not re.search("not been checked yet|running for", piped + logs)


def in_a_terminal(command, folder):
    """What it prints there, without colours."""
    reader, writer = os.openpty()
    printed = b""
    with subprocess.Popen(command, cwd=folder, stdout=writer, stderr=writer) as process:
        os.close(writer)
        with suppress(OSError):  # That is how a terminal ends.
            while part := os.read(reader, 4096):
                printed += part
    os.close(reader)
    assert process.returncode == 0, printed[-3000:]
    return re.sub(r"\x1b\[\d*m|\r", "", printed.decode())


@pytest.mark.slow
def test_a_report_needs_no_workflow(original, tmp_path):
    panel = paneldpd.read_panel(original / "visits.csv", subjects=original / "people.csv")
    estimate = estimate_panel(panel, Options(covariates=["treated"]), SCREENED)
    write_report(estimate, tmp_path, ReportSettings(title="visits.csv", seed=250321534))
    written = contents(tmp_path)
    links = re.findall(r'<a href="\./([^"]+)', written.pop("report.html").decode())
    assert "effects.csv" in links
    assert set(links) <= written.keys()
    for name in ("effects.csv", "checks.csv", "forest.png"):
        assert written[name] == (original / RESULTS / name).read_bytes()
