"""Real runs of the workflow: the small configuration, and a user's own file."""

import json
import re
import shutil
import subprocess
from hashlib import sha256
from html.parser import HTMLParser

import pandas as pd
import pytest
import yaml
from support import INPUTS, ROOT, draw, long_form, own_visits, snakemake, stamps

from paneldpd import fit, read_panel, sample_size
from paneldpd.paper.summary import with_error
from paneldpd.reports.latex import number as as_latex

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
        f"\\documentclass[12pt]{{article}}\\begin{{document}}\n{body}\\end{{document}}", encoding="utf-8"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"],
        cwd=folder,
        capture_output=True,
        stdin=subprocess.DEVNULL,
        errors="replace",
    )
    assert done.returncode == 0, done.stdout[-1500:]
    assert not re.findall(r"(?:Overfull|Float too large).*", done.stdout)
    assert len(set(re.findall(r"\\label\{tab:.+?}", body))) == len(tables)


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
    # The paper's folder has copies of the analysis's tables.
    distinct = {path.read_bytes(): path for path in sorted((small / "results").rglob("*.tex"))}
    require_compiles(list(distinct.values()), tmp_path)


def test_the_bootstrap_s_tables_have_their_monte_carlo_errors(small):
    folder = small / "results/analyses/simulated_colds"
    summary = pd.read_csv(folder / "bootstrap.csv").query("scheme == 'parametric' and gamma == 0.3 and restricted")
    expected = summary.set_index("parameter").loc["a[cold]", "mse_mcse"] * 6.75**2
    table = pd.read_csv(folder / "table_10.csv").set_index(["block", "estimator"])
    assert table.loc[("MSE", "γ = 0.3"), "a[cold] mcse"] == pytest.approx(expected)
    assert f"({as_latex(expected)})" in (folder / "table_10.tex").read_text(encoding="utf-8")
    shown = Page(small / "results/report.html").text.partition("Table 10.")[2].partition("Table 11.")[0]
    assert shown.count("±") == 8  # Of the paper's values of γ, this run has 0.


def test_a_sample_size_needs_no_data(tmp_path):
    design = {"rate": 1.5, "rate_ratio": [0.7, 0.8], "frailty_variance": 0.5, "follow_up": 1, "power": 0.9}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump({"sample_size": design}))
    snakemake(tmp_path, "--configfile", "mine.yaml")
    assert {path.name for path in (tmp_path / "results").glob("[!.]*")} == {"sample_size", "logs"}
    found = pd.read_csv(tmp_path / "results/sample_size/sample_size.csv")
    assert found["subjects"].tolist() == sample_size(**design)["subjects"].tolist()


def test_pages_are_self_contained(small):
    for path in (small / "results").rglob("report.html"):
        page = Page(path)
        assert len(page.sources) > 3
        assert all(source.startswith("data:") for source in page.sources)
        assert "imulated" in page.text


def test_every_job_logs_and_keeps_to_its_one_thread(small):
    logs = [path.read_text(encoding="utf-8") for path in (small / "results/logs").rglob("*.log")]
    assert len(logs) > 15
    assert all("allowed 1 threads" in log for log in logs)


def test_the_study_s_provenance(small):
    record = json.loads((small / "results/provenance.json").read_text(encoding="utf-8"))
    files = [ROOT / "data/paper_printed.csv", small / "results/data/simulated_colds.csv"]
    assert record["data"] == [{"file": path.name, "sha256": sha256(path.read_bytes()).hexdigest()} for path in files]
    assert record["settings"] == yaml.safe_load((small / "results/config.yaml").read_text(encoding="utf-8"))
    assert {"scipy", "numba", "matplotlib"} <= record["libraries"].keys()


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
    (folder / "new.csv").write_text("@arm,time\na_1,3\n")
    model = {"covariates": ["@arm"], "constraints": [f"total[{COLD}] >= total[{OTHER}]"]}
    settings = {"data": FILE, "gammas": [0, 0.3], "bootstrap": 20, "tuning": {"grid": [0.3]}, **model}
    settings |= {"predict": "new.csv", "tests": [f"b[{COLD}] == 1"]}
    (folder / "mine.yaml").write_text(yaml.safe_dump(settings))
    snakemake(folder, "--configfile", "mine.yaml")
    return folder, fit(data, 0.3, **model)


def test_a_user_s_file_is_analysed_alone(own):
    folder, expected = own
    assert {path.name for path in (folder / "results").glob("[!.]*")} == {"analyses", "cache", "logs"}
    estimates = pd.read_csv(folder / "results/analyses" / NAME / "estimates.csv").query("gamma == 0.3 and restricted")
    assert estimates[["estimate", "se", "lower", "upper"]].to_numpy() == pytest.approx(expected.summary().to_numpy())
    default = pd.read_csv(folder / "results/analyses" / NAME / "estimates.csv").query(
        "chosen_by == 'default' and restricted"
    )
    assert default["gamma"].isna().all()
    options = {key: getattr(expected._estimate.spec.options, key) for key in ("covariates", "constraints")}
    assert default["estimate"].tolist() == pytest.approx(fit(expected.panel, **options).params.tolist())


def test_the_answer_is_the_fit_s(own):
    results, model = own[0] / "results/analyses" / NAME, own[1]._estimate.spec.options
    result = fit(own[1].panel, covariates=model.covariates, constraints=model.constraints)
    effects, seed = pd.read_csv(results / "effects.csv"), yaml.safe_load((results / "config.yaml").read_text())["seed"]
    assert effects[["rate_ratio", "lower", "upper"]].to_numpy() == pytest.approx(result.rate_ratios().to_numpy())
    assert effects["p_value"].tolist() == pytest.approx(result.test()["p_value"].iloc[:2].tolist())
    assert pd.read_csv(results / "checks.csv")["p_value"].tolist() == pytest.approx(
        result.check(seed)["p_value"].tolist()
    )
    assert pd.read_csv(results / "tests.csv")["p_value"].iloc[-1] == pytest.approx(
        result.test(f"b[{COLD}] == 1").iloc[0, 2]
    )
    assert pd.read_csv(results / "alternatives.csv")["aic"][0] == pytest.approx(result.aic)
    assert pd.read_csv(results / "predictions.csv")["mean"].tolist() == pytest.approx(
        result.predict([3], {"@arm": "a_1"})["mean"].tolist()
    )
    drawn = pd.read_csv(results / "bootstrap.csv").query("gamma.isna() and restricted and scheme == 'subjects'")
    assert drawn["se"].tolist() == pytest.approx(result.bootstrap(20, seed).std().tolist())
    assert f"`{COLD} events`" in (results / "methods.md").read_text(encoding="utf-8")


def test_the_paper_s_page_follows_the_paper(small):
    html = (small / "results/report.html").read_text(encoding="utf-8")
    for kind, last in (("Table", 11), ("Figure", 4)):
        assert re.findall(rf"<h3 id=\S+>{kind} (\d+)\.", html) == [str(number + 1) for number in range(last)]
    assert '>printed</th><td class="number">0.00460<' in html  # The MSE of b₁.
    assert set(re.findall(r'href="#(.+?)"', html)) <= set(re.findall(r' id="(.+?)"', html))
    for page in (small / "results").rglob("report.html"):
        links = re.findall(r'<a href="(?!http)([^"#]+)', page.read_text(encoding="utf-8"))
        assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_page_s_verdicts_are_those_of_the_table_of_claims(small):
    html = (small / "results/report.html").read_text(encoding="utf-8")
    claims = pd.read_csv(small / "results/simulation/claims.csv")
    assert list(claims)[:7] == ["claim", "design", "contamination", "agree", "disagree", "comparisons", "verdict"]
    assert claims["claim"].nunique() == 4
    for row in claims.itertuples():
        cells = html.partition(f'<th scope="row">{row.claim}')[2].partition("</tr>")[0]
        shown = dict(zip(["paper", "added"], re.findall("<strong>(.+?)<", cells), strict=True))
        assert shown[row.setting].lower() == row.setting_verdict


def test_the_rules_for_gamma_are_compared_under_harmful_outliers(small):
    losses = pd.read_csv(small / "results/simulation/loss.csv")
    harmful = losses.query("contamination == 'cell' and epsilon > 0 and restricted").set_index("gamma")
    text = Page(small / "results/report.html").text
    for estimator in ("gsm", "iwj", "auto", "default"):
        ratio, mcse = harmful.loc[estimator, ["loss_ratio", "loss_ratio_mcse"]]
        assert mcse >= 0
        assert with_error(ratio, mcse) in text


@pytest.mark.parametrize(
    "change",
    [
        {
            "gammas": [0],
            "bootstrap": 0,
            "analyses": ["simulated_colds"],
            "designs": {"mine": {"a": [2], "b": [1], "times": [0, 1, 2], "subjects": 50}},
            "simulation": {"designs": ["mine"], "contaminations": ["gross"], "epsilons": [0.1], "tables": []},
        },
        {"gammas": [0, 0.2], "simulation": {"designs": ["as_coded"], "contaminations": ["paper"], "epsilons": [0]}},
    ],
)
def test_a_study_that_cannot_test_a_claim_says_so(change, tmp_path):
    settings = {"replicates": 10, "analyses": [], "tuning": {"grid": [0.3], "pilots": [0.3]}}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(settings | change))
    printed = snakemake(tmp_path, "--configfile", "mine.yaml")
    html = (tmp_path / "results/report.html").read_text(encoding="utf-8")
    cells = html.partition('<th scope="row">DPD is best')[2].partition("</tr>")[0]
    assert cells.count("Not tested") == 2
    has_paper_design = "as_coded" in change["simulation"]["designs"]
    shown = html.partition("<body")[2].partition('<h2 id="example"')[0]
    assert ("We reran" in shown) == ("as_coded" in shown) == has_paper_design
    assert "as_written" not in shown
    assert ("mine gets the tables" in printed) != has_paper_design
    assert "boundary" not in shown
    assert all((tmp_path / "results" / link).exists() for link in re.findall(r'<a href="(?!http)([^"#]+)', html))


MEASURE = """<iframe src="{page}" style="width: {width}px; border: 0" onload="
const page = this.contentDocument, width = page.documentElement.clientWidth;
const matter = [...page.querySelectorAll('#answer td:nth-child(-n+3), details[open] td:not(.minor), .findings li')];
document.body.textContent = JSON.stringify({{
    cells: matter.length,
    spills: page.documentElement.scrollWidth - width,
    hidden: matter.filter(cell => !cell.offsetWidth || cell.getBoundingClientRect().right > width).length,
    broken: [...page.images].filter(image => !image.naturalWidth).length,
}})"></iframe>"""


@pytest.mark.parametrize("width", [375, 1200])
def test_both_pages_in_a_browser(small, own, width, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not browser:
        pytest.skip("no Chromium or Chrome is installed")
    flags = [
        "--headless",
        "--no-sandbox",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
    ]
    for page in (small / "results/report.html", own[0] / "results/analyses" / NAME / "report.html"):
        (frame := tmp_path / "frame.html").write_text(MEASURE.format(page=page.as_uri(), width=width))
        shown = subprocess.run([browser, *flags, frame.as_uri()], capture_output=True, text=True, timeout=120).stdout
        found = json.loads(re.search("<body>({.*})", shown)[1])
        assert found.pop("cells") > 5
        assert found == {"spills": 0, "hidden": 0, "broken": 0}, page


def test_a_study_s_model_runs_to_its_report(tmp_path):
    data = own_visits(60).assign(
        clinic=lambda own: own["subject"].str[1:].astype(int) % 20, w=lambda own: 1 + own["treated"]
    )
    data.assign(dose=data["dose"].mask(data["subject"] == "s7")).to_csv(tmp_path / "study.csv", index=False)
    model = {"formula": "treated * dose + site", "dispersion": True, "shared_frailty": False, "missing": "drop"}
    model |= {"cluster": "clinic", "weights": "w", "constraints": ["typical_total[x] >= typical_total[y]"]}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump({"data": "study.csv", "bootstrap": 10, "by": "site", **model}))
    assert "Report: results/analyses/study/report.html" in snakemake(tmp_path, "--configfile", "mine.yaml")
    results = tmp_path / "results/analyses/study"
    expected = fit(tmp_path / "study.csv", **model).rate_ratios()["rate_ratio"]
    assert pd.read_csv(results / "effects.csv")["rate_ratio"].tolist() == pytest.approx(expected.tolist())
    assert "1 subject ('s7')" in Page(results / "report.html").text
    require_compiles(sorted(results.glob("*.tex")), tmp_path)


def test_the_marginal_mean_runs_from_two_tables_to_its_report(tmp_path):
    shutil.copytree(ROOT / "data/simulated_trial", tmp_path, dirs_exist_ok=True)
    settings = yaml.safe_load((tmp_path / "config.yaml").read_text())
    for needs_a_distribution in ("impute", "tipping_point", "sample_size"):
        del settings[needs_a_distribution]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings))
    snakemake(tmp_path, "--configfile", tmp_path / "config.yaml", "--config", "estimand=marginal", "bootstrap=20")
    panel = read_panel(tmp_path / "adexac.csv", **settings["read"] | {"subjects": tmp_path / "adsl.csv"})
    expected = fit(panel, covariates=settings["covariates"], reference=settings["reference"], estimand="marginal")
    results = tmp_path / "results/analyses/adexac"
    found = pd.read_csv(results / "effects.csv")["rate_ratio"]
    assert found.tolist() == pytest.approx(expected.rate_ratios()["rate_ratio"].tolist())
    assert "counting none after death" in Page(results / "report.html").text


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
    folder = own[0]
    results = folder / "results/analyses" / NAME
    before = {path.name: path.read_bytes() for path in results.iterdir()}
    (folder / "other").mkdir()
    (folder / "other" / f"{NAME}.csv").write_text("id,time,count\np7,1,-3\n")
    printed = snakemake(folder, "--config", f"data=other/{NAME}.csv", succeeds=False)
    assert re.search("row 2, subject 'p7'.*negative", printed)
    assert "Traceback" not in printed
    assert "Error in rule fit_panel" in printed
    assert f"results/logs/fit_panel/{NAME}.log" in printed
    assert {path.name: path.read_bytes() for path in results.iterdir()} == before
