"""`Fit.report`, and the words of an analysis's page."""

import html
import json
import re

import docx
import numpy as np
import pandas as pd
import pytest
from deaths import trial
from fontTools.subset import Options as SubsetOptions
from support import REFERENCE, ROOT, own_visits

from paneldpd import InputError, fit
from paneldpd.drawing import style
from paneldpd.reports.content.description import Findings
from paneldpd.reports.names import Names
from paneldpd.reports.settings import ReportSettings

HOSTILE = "<script>x</script> & `*a*` $b$ \\c =1+1 {d}\x01"


def described(result, **config):
    return Findings(result._estimate, ReportSettings.from_config({"title": "T", **config})).description()


def text_of(page):
    return html.unescape(re.sub("<[^>]+>", "", page.read_text(encoding="utf-8"))).replace("\u00a0", " ")


def test_the_first_paragraph():
    result = fit(ROOT / "data/epilepsy.csv", covariates=["progabide", "lbase"])
    labels = {"progabide": {0: "placebo", 1: "progabide"}, "seizure": "seizures", "time": "weeks", "lbsae": "x"}
    description = described(result, labels=labels)
    paragraph = description["findings"][0].replace("\u00a0", " ")
    rate = result.marginal_means("progabide")["rate"].iloc[0]
    for words in (
        "59 subjects (placebo, 28; progabide, 31), who were followed for a median of 8 weeks and had 1,950 seizures",
        f"rate of seizures per week was {rate:.2f} (95% CI",
        "For progabide vs placebo, the rate ratio was 0.755 (95% CI 0.549 to 1.04; p = 0.082), which was not",
    ):
        assert words in paragraph
    assert description["warnings"] == ["`labels` has 'lbsae', which is no column, level or event type here."]
    assert "On all the data" not in description["answer"]


def test_names_of_every_kind_of_term():
    data = own_visits().assign(site=lambda d: d["site"].map({"A": "North", "B": "a:b", "C": "2"}))
    result = fit(data, 0, formula="site * treated + I(dose^2) + poly(size, 2)", reference={"site": "North"})
    names = Names(result._estimate.spec, {"columns": {"dose": "daily dose"}, "x": "colds"})
    assert names.effects["words"].iloc[:8].tolist() == [
        "site = 2 vs North (at treated = 0)",
        "a:b vs North (at treated = 0)",
        "treated = 1 vs 0 (at North)",
        "one more unit of daily dose^2",
        "part 1 of poly(size, 2)",
        "part 2 of poly(size, 2)",
        "the interaction site = 2 × treated",
        "the interaction a:b × treated",
    ]
    assert (
        names.in_words("'treated[x]' and total[y] >= 2")
        == "treated = 1 vs 0 (at North) for colds and expected total for y events ≥ 2"
    )


@pytest.mark.slow
def test_no_significant_effect_is_left_out_and_no_bracketed_name_is_said():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers(2, size=(400, 9)), columns=[f"flag{k}" for k in range(9)])
    rows = people.rename_axis("subject").reset_index().merge(pd.DataFrame({"end": [1, 2]}), how="cross")
    rows = pd.concat([rows.assign(event=event) for event in ("x", "y")])
    rows["count"] = rng.poisson(np.exp(0.3 * rows[people.columns].sum(axis=1) - 1))
    rows.iloc[0, -1] = 900
    result = fit(rows, covariates=list(people), constraints=["a[x] >= 3 * a[y]"])
    description = described(result)
    said = " ".join([*description["findings"], *description["warnings"], *description["changes"]])
    assert all(f"{flag} = 1 vs 0" in paragraph for flag in people for paragraph in description["findings"][:2])
    assert not re.search(r"\w\[[xy]\]", said + description["methods"] + " ".join(description["check_findings"]))
    assert "refused" not in description["alternatives"].to_string()


@pytest.mark.slow
def test_the_folder_keeps_text_as_text_and_holds_one_report(tmp_path):
    result = fit(REFERENCE / "three_arms.csv", covariates=["arm", "x"])
    (tmp_path / "mine.txt").write_text("mine")
    labels = {"arm": {"high": HOSTILE}, "exacerbation": HOSTILE, "time": HOSTILE, "subjects": HOSTILE}
    page = result.report(tmp_path, labels, within="prior", title=HOSTILE, simulated=True)
    assert "<script" not in page.read_text(encoding="utf-8")
    for link in re.findall(r'<a href="([^"#]+)', page.read_text(encoding="utf-8")):
        assert not link.endswith(".csv") or len(pd.read_csv(tmp_path / link)), link
        assert (tmp_path / link).exists()
    word = docx.Document(tmp_path / "tables.docx")
    assert HOSTILE[:-1] in word.paragraphs[2].text
    assert any(HOSTILE[:-1] in cell.text for cell in word.tables[1].columns[0].cells)
    assert "<script" not in re.sub(r"``.*?``", "", (tmp_path / "methods.md").read_text(encoding="utf-8"))

    result.report(tmp_path)
    assert not (tmp_path / "subgroups.csv").exists()
    assert (tmp_path / "mine.txt").exists()
    assert json.loads((tmp_path / "provenance.json").read_text())["settings"]["covariates"] == ["arm", "x"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("visits", "options"),
    [(None, {"covariates": ["treated"]}), (4, {"covariates": ["treated"], "estimand": "marginal"}), (4, {})],
)
def test_a_trial_with_deaths(visits, options, tmp_path):
    panel = trial(np.random.default_rng(0), 200, visits=visits)
    text = text_of(fit(panel, **options).report(tmp_path))
    assert f"{panel.endings['died'].sum()} died" in text
    assert ("counting none after death" if "estimand" in options else "among those alive over the first") in text
    assert (" visits." in text.split("Methods")[1][:150]) == bool(visits)
    assert pd.read_csv(tmp_path / "deaths.csv")["rate_while_alive"].max() > 0


def test_a_formula_in_the_place_of_gamma():
    with pytest.raises(InputError, match="pass it as formula="):
        fit(ROOT / "data/epilepsy.csv", "progabide + lbase")


def test_an_interaction_s_main_effects_say_where_they_hold():
    result = fit(REFERENCE / "three_arms.csv", 0, formula="arm * x", constraints="high <= low")
    description = described(result, labels={"arm": {"high": "High dose", "low": "Low dose"}})
    effects = description["answer"]["Effect"].tolist()
    assert {"High dose vs control (at x = 0)", "One more unit of x (at control)"} <= set(effects)
    text = " ".join(description["findings"])
    assert text.count("High dose vs control") == 1
    assert "constrained so that High dose ≤ Low dose" in text


@pytest.mark.slow
def test_advice_stands_among_the_warnings_and_not_in_the_results():
    description = described(fit(trial(np.random.default_rng(0), 800, death=(0.1, 0.7)), covariates=["treated"]))
    assert "log-rank p" in description["findings"][0]
    assert "Report both" not in description["findings"][0]
    assert "Report both estimands, with the deaths beside them." in description["warnings"]


@pytest.mark.slow
def test_rare_events_have_rates_for_a_thousand_subjects(tmp_path):
    counts = np.random.default_rng(0).poisson(0.01, (3000, 2))
    subject, visit = np.indices(counts.shape).reshape(2, -1)
    result = fit(pd.DataFrame({"subject": subject, "start": visit, "end": visit + 1, "count": counts.ravel()}))
    text = text_of(result.report(tmp_path, labels={"time": "years", "subjects": "people"}))
    assert f"per 1,000 people per year was {1000 * counts.mean():#.3g} " in text


def test_fonttools_still_lets_a_pdf_skip_the_layout_tables(tmp_path):
    style.save(style.panels(1, "A title")[0], [tmp_path / "figure.pdf"])
    assert "GPOS" in SubsetOptions().drop_tables
