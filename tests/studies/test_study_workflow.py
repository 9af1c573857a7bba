"""Studies through Snakemake: the tutorial, the page, and what reruns. All data are simulated."""

import re

import pandas as pd
import pytest
import yaml
from support import ROOT, snakemake, stamps

pytestmark = pytest.mark.slow

ESTIMATOR = """import pandas as pd

def estimate(table):
    from settings import FACTOR
    return pd.DataFrame({"estimate": [FACTOR * table["count"].mean()]}, index=["a[1]"])
"""
DATA = {"times": [0, 1, 2], "a": [1.5], "b": [1], "frailty_variance": 0.5}


def run(folder, study, *targets, **options):
    (folder / "run.yaml").write_text(yaml.safe_dump({"studies": {"own": study}}, sort_keys=False))
    return snakemake(folder, *targets, "--configfile", "run.yaml", cores=1, **options)


def test_the_tutorial(tmp_path):
    page = (ROOT / "docs/studies.md").read_text(encoding="utf-8")
    for language, file in (("python", "mine.py"), ("yaml", "mine.yaml")):
        (tmp_path / file).write_text(re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1])
    printed = snakemake(tmp_path, "--configfile", "mine.yaml", cores=1)
    assert "Report: results/studies/outliers/report.html" in printed
    assert {path.name for path in (tmp_path / "results").glob("[!.]*")} == {"studies", "cache", "logs"}

    results = tmp_path / "results/studies/outliers"
    performance = pd.read_csv(results / "performance.csv").query("measure == 'coverage' and parameter == 'b[1]'")
    coverage = performance.set_index(["contamination", "method", "subjects"])["value"]
    assert len(coverage) == 18
    assert coverage["mine.py:doubled", "trimmed", 400] < coverage["mine.py:doubled", "trimmed", 50]
    estimates = pd.read_parquet(results / "estimates.parquet")
    assert (len(estimates), estimates["subjects"].dtype.kind) == (18 * 100 * 4, "i")
    assert estimates["simulated"].all()

    assert (results / "coverage_by_subjects.png").stat().st_size > 10_000
    html = (results / "report.html").read_text(encoding="utf-8")
    for words in ("Trimming against DPD", "are simulated", "Coverage against subjects", "Zip plot of b[1]"):
        assert words in html
    assert all((results / link).exists() for link in re.findall(r'<a href="(?!http)([^"#]+)', html))
    assert "Nothing to be done" in snakemake(tmp_path, "--configfile", "mine.yaml", cores=1)


def test_only_what_is_new_or_edited_is_computed(tmp_path):
    grown, fresh = tmp_path / "grown", tmp_path / "fresh"
    for folder, factor in ((grown, 1), (fresh, 20)):
        folder.mkdir()
        (folder / "mine.py").write_text(ESTIMATOR)
        (folder / "settings.py").write_text(f"FACTOR = {factor}")
    study = {"data": DATA, "vary": {"subjects": [30]}, "methods": {"mle": {"gamma": 0}}, "replicates": 4}
    target = "results/studies/own/estimates.parquet"

    def computed():
        before = stamps(grown)
        run(grown, study, target)
        written = [path for path, stamp in stamps(grown).items() if before.get(path) != stamp]
        return sorted(path.rsplit("/")[-1] for path in written if re.search(r"/1-\d+\.parquet", path))

    batched, single = "1-10000.parquet", "1-250.parquet"
    assert computed() == [batched]
    study["methods"] |= {"mine": "mine.py:estimate", "dpd": {"gamma": 0.3}}
    assert computed() == [batched, single]
    study["vary"]["subjects"].append(20)
    assert computed() == [batched, batched, single]
    (grown / "settings.py").write_text("FACTOR = 20")
    assert computed() == [single, single]

    calls = "\n_estimate = estimate\ndef estimate(table):\n"
    calls += "    with open('calls', 'a') as file: file.write('.')\n    return _estimate(table)\n"
    (grown / "mine.py").write_text(ESTIMATOR + calls)
    assert computed() == [single, single]
    study["replicates"] = 7
    computed()
    assert len((grown / "calls").read_text()) == 2 * 7

    run(fresh, study, target, "--config", "batch_size=3")
    pd.testing.assert_frame_equal(pd.read_parquet(fresh / target), pd.read_parquet(grown / target), check_exact=True)


def test_failures_reach_the_page_and_text_stays_text(tmp_path):
    text = r"<script>$\bad$ '../{x}"
    (tmp_path / "mine.py").write_text(f"def estimate(table):\n    raise ValueError({text!r})\n")
    vary = {text: {f"{text} 1": {"subjects": 20}, f"{text} 2": {"subjects": 30}}}
    methods = {text: {"gamma": 0}, "broken": "mine.py:estimate"}
    run(tmp_path, {"title": text, "data": DATA, "vary": vary, "methods": methods, "replicates": 3})
    results = tmp_path / "results/studies/own"
    html = (results / "report.html").read_text(encoding="utf-8")
    assert "<script>$" not in html
    assert "ValueError: &lt;script&gt;" in html
    assert {path.parent for path in tmp_path.rglob("*.png")} == {results}
    failures = pd.read_csv(results / "performance.csv").query("measure == 'failures'")
    assert failures.groupby("method")["value"].mean().to_dict() == {text: 0, "broken": 1}


def test_a_bad_study_starts_no_job(tmp_path):
    printed = run(tmp_path, {"data": DATA, "methods": {"mle": {"gama": 0}}, "replicates": 3}, succeeds=False)
    assert "studies.own.methods.mle: 'gama'" in printed
    assert not (tmp_path / "results").exists()
