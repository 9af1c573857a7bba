"""Real runs of the workflow: the small configuration, and a user's own file."""

import re
import shutil
import subprocess
from html.parser import HTMLParser

import pandas as pd
import pytest
import yaml
from support import INPUTS, ROOT, draw, long_form, snakemake, stamps

from paneldpd import fit

pytestmark = pytest.mark.slow

SMALL = ["--configfile", ROOT / "workflow" / "small.yaml"]
COLD, OTHER = "<script>côld $5_%$ [a]", "=_B&c {x} 肺"
FILE = "my {data} $x/visits (é) & more.csv"
NAME = "visits_é_more"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for key, value in attributes if key == "src" or (tag, key) == ("link", "href")]

    def handle_data(self, data):
        self.text += data


def require_compiles(tables, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    body = "\n\\clearpage\n".join(path.read_text(encoding="utf-8") for path in tables)
    (folder / "all.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}", encoding="utf-8"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"],
        cwd=folder,
        capture_output=True,
        stdin=subprocess.DEVNULL,
        errors="replace",
    )
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    snakemake(folder, *SMALL)
    return folder


def test_the_small_run_makes_every_table_and_figure(small):
    items = {f"table_{number:02}.{kind}" for number in range(1, 12) for kind in ("csv", "tex")}
    items |= {f"figure_{number}.{kind}" for number in range(1, 5) for kind in ("pdf", "png")}
    assert items <= {path.name for path in (small / "results/paper").rglob("*") if path.stat().st_size > 100}
    assert all(
        "imulated" in path.read_text(encoding="utf-8")
        for pattern in ("*.tex", "*.csv")
        for path in (small / "results/paper").rglob(pattern)
    )


def test_tables_hold_the_measures_on_the_paper_s_scale(small):
    measures = pd.read_csv(small / "results/simulation/performance.csv")
    assert len(measures) == 2 * 2 * 2 * 2 * 6
    row = measures.query(
        "contamination == 'paper' and epsilon == 0.085 and gamma == 0.3 and restricted and parameter == 'a[1]'"
    ).iloc[0]
    means, errors = (
        pd.read_csv(small / f"results/paper/as_coded/table_0{number}.csv", index_col=[0, 1]) for number in (2, 4)
    )
    assert means.loc[(0.3, "a[1]"), "epsilon=0.085"] == pytest.approx(0.9 + row["bias"] / 4.5)
    assert errors.loc[(0.3, "a[1]"), "epsilon=0.085"] == pytest.approx(row["mse"] / 4.5**2)
    beside = pd.read_csv(small / "results/simulation/comparison.csv").query(
        "table == 3 and estimator == '0' and epsilon == 0 and parameter == 'b[1]'"
    )
    ours = measures.query(
        "contamination == 'paper' and epsilon == 0 and gamma == 0 and not restricted and parameter == 'b[1]'"
    )
    assert beside[["printed", "ours"]].to_numpy().tolist() == [[0.004597, pytest.approx(ours["mse"].iloc[0])]]


def test_the_tables_compile(small, tmp_path):
    require_compiles(sorted((small / "results").rglob("*.tex")), tmp_path)


def test_pages_are_self_contained(small):
    for path in (small / "results").rglob("report.html"):
        page = Page(path)
        assert len(page.sources) > 3
        assert all(source.startswith("data:") for source in page.sources)
        assert "imulated" in page.text


def test_every_job_logs_and_keeps_to_its_one_thread(small):
    logs = [path.read_text(encoding="utf-8") for path in (small / "results/logs").rglob("*.log")]
    assert len(logs) > 25
    assert all("allowed 1 threads" in log for log in logs)


def test_a_second_run_does_nothing(small):
    before = stamps(small)
    assert "Nothing to be done" in snakemake(small, *SMALL)
    assert stamps(small) == before


def test_a_misspelt_key_is_refused(tmp_path):
    printed = snakemake(tmp_path, "--config", "replicats=5", succeeds=False)
    assert "Did you mean 'replicates'" in printed
    assert "Traceback" not in printed


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    folder, times = tmp_path_factory.mktemp("own"), [0, 1, 2, 4]
    data = long_form(draw(1, 80, a=(1, 2), b=(1, 1), times=times)[0], times, [COLD, OTHER])
    data = data.assign(
        **{"@arm": (data["subject"] % 2).map({0: "a_1", 1: "<b>$"})}, subject="=" + data["subject"].astype(str)
    )
    (folder / FILE).parent.mkdir()
    data.to_csv(folder / FILE, index=False)
    model = {"covariates": ["@arm"], "constraints": [f"total[{COLD}] >= total[{OTHER}]"]}
    settings = {"data": FILE, "gammas": [0, 0.3], "bootstrap": 20, "tuning": {"grid": [0.3]}, **model}
    (folder / "mine.yaml").write_text(yaml.safe_dump(settings))
    snakemake(folder, "--configfile", "mine.yaml")
    return folder, fit(data, 0.3, **model)


def test_a_user_s_file_is_analysed_alone(own):
    folder, expected = own
    assert {path.name for path in (folder / "results").iterdir()} == {"analyses", "cache", "logs"}
    estimates = pd.read_csv(folder / "results/analyses" / NAME / "estimates.csv").query("gamma == 0.3 and restricted")
    assert estimates[["estimate", "se", "lower", "upper"]].to_numpy() == pytest.approx(expected.summary().to_numpy())
    default = pd.read_csv(folder / "results/analyses" / NAME / "estimates.csv").query(
        "chosen_by == 'default' and restricted"
    )
    assert default["gamma"].isna().all()
    options = {key: getattr(expected._spec.options, key) for key in ("covariates", "constraints")}
    assert default["estimate"].tolist() == pytest.approx(fit(expected.panel, **options).params.tolist())


def test_text_stays_text(own, tmp_path):
    results = own[0] / "results/analyses" / NAME
    page = Page(results / "report.html")
    assert "script" not in page.tags
    assert f"{COLD} events" in page.text
    assert "contradicted by the data" in page.text
    for path in results.glob("*.csv"):
        cells = pd.read_csv(path, header=None, dtype=str).stack().dropna()
        assert not cells.str.match(r"[=+@]|-[^\di]").any(), path
    require_compiles(sorted(results.glob("*.tex")), tmp_path)


def test_a_wild_fit_is_listed_as_failed_and_stops_nothing(tmp_path):
    settings = {"data": str(INPUTS / "visit_overdispersion.csv"), "covariates": ["treated"], "gamma": 0.2}
    (tmp_path / "mine.yaml").write_text(
        yaml.safe_dump(settings | {"gammas": [0], "bootstrap": 10, "tuning": {"grid": [0.2], "pilots": [0.2]}})
    )
    snakemake(tmp_path, "--configfile", "mine.yaml")
    results = tmp_path / "results/analyses/visit_overdispersion"
    assert set(pd.read_csv(results / "estimates.csv").query("gamma == 0.2")["status"]) == {"misfit"}
    assert pd.read_csv(results / "bootstrap.csv").groupby("gamma")["samples"].max()[[0, 0.2]].tolist() == [10, 0]
    assert "The fit failed, so there are no findings" in Page(results / "report.html").text


def test_count_wise_dpd(tmp_path):
    settings = ["data=" + str(ROOT / "data/epilepsy.csv"), "unit=count", "gammas=[0.3]", "bootstrap=10"]
    snakemake(
        tmp_path,
        "results/analyses/epilepsy/report.html",
        "results/analyses/epilepsy/table_11.tex",
        "--config",
        *settings,
    )
    estimates = pd.read_csv(tmp_path / "results/analyses/epilepsy/estimates.csv")["estimate"]
    assert estimates.tolist() == pytest.approx(fit(ROOT / "data/epilepsy.csv", unit="count").params.tolist())


def test_snakemake_s_own_report(own):
    snakemake(own[0], "--configfile", "mine.yaml", "--report", "all.html")
    assert "stacked counts" in (own[0] / "all.html").read_text(encoding="utf-8")


def test_bad_input_leaves_earlier_results_whole(own):
    folder, before = own[0], stamps(own[0])
    (folder / "other").mkdir()
    (folder / "other" / f"{NAME}.csv").write_text("id,time,count\np7,1,-3\n")
    printed = snakemake(folder, "--config", f"data=other/{NAME}.csv", succeeds=False)
    assert re.search("row 2, subject 'p7'.*negative", printed)
    assert "Traceback" not in printed
    assert stamps(folder) == before
