"""A trial's report, read as its author would."""

import shutil

import docx
import numpy as np
import pandas as pd
import pytest
import yaml
from deaths import trial
from support import REFERENCE, ROOT

from paneldpd import InputError, fit, read_panel
from paneldpd.api.account import starter_for
from paneldpd.cli import main
from paneldpd.reports.content.cells import intervals
from paneldpd.reports.content.description import Findings
from paneldpd.reports.content.effects import forest_rows
from paneldpd.reports.content.resampling import with_bootstrap
from paneldpd.reports.names import Names
from paneldpd.reports.settings import ReportSettings

TRIAL = ROOT / "data/simulated_trial"
CONFIG = yaml.safe_load((TRIAL / "config.yaml").read_text(encoding="utf-8"))
READING = CONFIG["read"] | {"subjects": str(TRIAL / "adsl.csv")}
THREE_ARMS = pd.read_csv(REFERENCE / "three_arms.csv")


def findings_of(result, **config):
    return Findings(result._estimate, ReportSettings.from_config({"title": "T", **config}))


def said(description):
    return " ".join(description["findings"]).replace("\u00a0", " ")


@pytest.mark.slow
def test_the_shipped_configuration_reports_every_analysis(tmp_path):
    panel = read_panel(TRIAL / "adexac.csv", **READING)
    result = fit(panel, covariates=CONFIG["covariates"], reference=CONFIG["reference"], constraints="b == 1")
    others = ("note", "data", "read", "covariates", "reference", "gammas", "bootstrap")
    page = result.report(tmp_path, **{key: value for key, value in CONFIG.items() if key not in others})
    word = docx.Document(tmp_path / "tables.docx")
    text = " ".join(paragraph.text for paragraph in word.paragraphs)
    for words in (
        "Of the patients, 25 died",
        "Non-inferiority at the margin of 1.15 was shown",
        "under jump to reference",
        "the rate was significantly lower at δ = 1, which changed at δ = 2.",
        "its hazard ratio was 0.872",
        "negative binomial regression",
        "The time in each episode was taken from the time at risk",
        "control rate 1.28 per year",
    ):
        assert words in text
        assert words in page.read_text(encoding="utf-8")
    assert "that boundary" not in text
    assert len(word.inline_shapes) == 7

    subjects = pd.read_csv(TRIAL / "adsl.csv").query("TRT01P == 'Placebo'")
    first = dict(zip(*[[cell.text for cell in row.cells] for row in word.tables[0].rows[:2]], strict=True))
    assert int(first["Died"]) == subjects["DTHFL"].notna().sum()
    assert int(first["Discontinued"]) + int(first["Died"]) == (subjects["EOSSTT"] == "DISCONTINUED").sum()
    assert float(first["Events"]) / float(first["Person-years at risk"]) == pytest.approx(
        float(first["Events per year"]), rel=0.005
    )
    subgroups = pd.read_csv(tmp_path / "subgroups.csv").query("within == 'AGE' and subgroup == '≥65'")
    assert "estimand,within,data,range_lower" in ",".join(subgroups)
    assert set(subgroups["reference_subjects"]) == {(subjects["AGE"] >= 65).sum()}


@pytest.mark.slow
def test_a_range_comes_with_its_assumption_and_bears_on_non_inferiority():
    findings = findings_of(fit(trial(np.random.default_rng(0), 800, death=(0.1, 0.7)), formula="treated"), margin=1)
    description = findings.description()
    effect = findings.sensitivity.effects().iloc[0]
    question = findings.sensitivity.widened_by().iloc[0]
    for table in ("answer", "contrasts"):
        assert description[table]["Sensitivity range"][0].startswith(f"{effect['range_lower']:.3f}")
        assert f"depends on whether {question}" in description["captions"][table][1]
    assert "The sensitivity range is" in said(description)
    assert "shown by the main analysis alone" in said(description)
    drawn = forest_rows(findings.sensitivity, findings.names, "treated").query("kind == 'range'").iloc[0]
    assert (drawn["lower"], drawn["upper"]) == (effect["range_lower"], effect["range_upper"])


@pytest.mark.slow
def test_a_subgroup_with_an_empty_cell_is_marked(tmp_path):
    data = THREE_ARMS.assign(region=np.where(THREE_ARMS["subject"] % 2, "north", "south"))
    data = data[(data["arm"] != "high") | (data["region"] == "north")]
    page = fit(data, 0, covariates=["arm"], covariance="model").report(tmp_path, within="region", margin=1.2)
    text = page.read_text(encoding="utf-8")
    assert "For high vs control (region: south), there is no estimate" in text
    assert "model-based standard errors" in text
    assert "sandwich" not in text


def test_bands_give_the_subgroups_of_a_column_that_was_cut_by_hand():
    data = THREE_ARMS.assign(cut=pd.cut(THREE_ARMS["x"], [-9, -0.5, 0.5, 9], right=False, labels=list("abc")))
    result = fit(data.astype({"cut": str}), 0, covariates=["arm", "x"])
    banded = result.contrasts("arm", within="x", bands={"x": [0.5, -0.5]})
    by_hand = result.contrasts("arm", within="cut")
    assert banded["subgroup"].tolist()[:3] == ["<-0.5", "≥-0.5, <0.5", "≥0.5"]
    assert banded["rate_ratio"].to_numpy() == pytest.approx(by_hand["rate_ratio"], rel=1e-4)
    for bands, words in ((None, "Band it with `bands`"), ({"x": [99]}, "each cut must be"), ([0], "name its column")):
        with pytest.raises(InputError, match=words):
            result.contrasts("arm", within="x", bands=bands)


def test_labels_as_yaml_gives_them_and_a_foreign_unit():
    data = THREE_ARMS.assign(smoker=np.where(THREE_ARMS["x"] > 0, "Yes", "No"), ill=THREE_ARMS["subject"] % 2)
    labels = yaml.safe_load("{smoker: {No: abstainers, Yes: smokers}, ill: {0: No, 1: Yes}, time: Wochen}")
    names = Names(fit(data, 0, covariates=["smoker", "ill"])._estimate.spec, labels)
    assert names.effects["words"].tolist() == ["smokers vs abstainers", "ill = Yes vs No"]
    assert names.unused_labels() == []
    assert (names.duration(8), names.in_time_units("Time")) == ("8 Wochen", "Time (Wochen)")


def test_a_column_s_numbers_have_the_same_decimals():
    rows = pd.DataFrame([(0.713, 0.561, 0.907), (1.05, 0.89, 1.23), (np.nan,) * 3])
    assert [text.replace("\u00a0", " ") for text in intervals(rows)] == [
        "0.713 (0.561 to 0.907)",
        "1.050 (0.890 to 1.230)",
        "–",
    ]
    assert "∞" in intervals(pd.DataFrame([(2, 0, np.inf)]))[0]


@pytest.mark.parametrize(("samples", "is_borderline"), [(1, False), (39, False), (200, True)])
def test_too_few_resamples_give_no_interval(samples, is_borderline):
    result = fit(ROOT / "data/epilepsy.csv", 0, covariates=["progabide"])
    refits = {"gamma": 0, "restricted": False, "lower": -0.4, "upper": -0.3, "samples": samples, "failed": 0}
    rows = pd.MultiIndex.from_product([["subjects", "parametric"], result.params.index], names=["scheme", "parameter"])
    shown = with_bootstrap(findings_of(result).description(), rows.to_frame(index=False).assign(**refits, at_bound=0))
    assert ("borderline" in " ".join(shown["warnings"])) == is_borderline
    assert ("resampled" in shown["estimates"]) == is_borderline


def test_init_asks_for_nothing_more_and_offers_what_is_known_at_entry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "data/epilepsy.csv", tmp_path)
    assert main(["init", "epilepsy.csv"]) == 0
    written = yaml.safe_load((tmp_path / "config.yaml").read_text(encoding="utf-8"))
    assert (written["gammas"], written["bootstrap"]) == ([], 0)

    pd.read_csv(TRIAL / "adsl.csv").rename(columns={"EOSSTT": "how"}).to_csv("adsl.csv", index=False)
    starter, _ = starter_for("# covariates: [a]  # example\n", str(TRIAL / "adexac.csv"), CONFIG["read"])
    assert '"AGE"' in starter
    assert '"how"' not in starter


def test_the_command_line_gives_a_trial_s_tables_with_yearly_rates(tmp_path, capsys):
    in_days = THREE_ARMS.assign(start=(THREE_ARMS["start"] * 364).round(), end=(THREE_ARMS["end"] * 364).round())
    dates = {edge: pd.Timestamp("2020-01-01") + pd.to_timedelta(in_days[edge], "D") for edge in ("start", "end")}
    in_days.assign(**dates)[in_days["end"] > in_days["start"]].to_csv(tmp_path / "trial.csv", index=False)
    flags = "--gamma 0 --covariates arm --by arm --margin 1.1 --impute mar --tipping-point --deltas 1 9 --imputations 5"
    assert main(["fit", str(tmp_path / "trial.csv"), *flags.split(), "--bootstrap", "1"]) == 0
    printed = capsys.readouterr()
    for words in ("means, with rates per year", "margin_p_value", "tipping_delta", "gives no intervals"):
        assert words in printed.out
    assert "\r" not in printed.err


def test_the_estimates_are_printed_before_a_further_table_is_made(capsys):
    arguments = ["fit", str(REFERENCE / "three_arms.csv"), "--covariates", "arm", "--by", "arm"]
    assert main([*arguments, "--impute", "mar", "--until", "0.5"]) == 2
    printed = capsys.readouterr()
    assert "Contrasts:" in printed.out
    assert "before the last visit" in printed.err
