"""ADaM, REDCap, times as people write them, and columns or formats that are easy to mistake."""

import doctest
import shlex
import zipfile

import numpy as np
import pandas as pd
import polars
import pytest
from babel.dates import format_date
from small_study import DATE, ENTRY, VISITS, assert_is_the_study, read, stacked
from support import INPUTS, ROOT

from paneldpd import InputError, fit
from paneldpd import panel as panel_module
from paneldpd.cli import main
from paneldpd.reading import reader

COUNTS = VISITS[["id", "arm", "falls"]]
ADAM = pd.DataFrame(
    {
        "USUBJID": "S-" + VISITS["id"].astype(str),
        "TRT01P": VISITS["arm"],
        "TRT01PN": VISITS["id"] % 2,
        "PARAMCD": "FALLS",
        "AVISIT": "Week " + VISITS["week"].astype(str),
        "AVISITN": VISITS["week"] // 3,
        "TRTSDT": ENTRY,
        "ADT": DATE,
        "ADY": 7 * VISITS["week"] + 1,
        "AVAL": VISITS["falls"],
        "ANL01FL": "Y",
        "DTYPE": "",
    }
)
BASELINE = COUNTS.drop_duplicates("id").drop(columns="falls").assign(age=70, history___1=1, baseline_complete=2)


def advised_command(arguments, capsys):
    assert main(arguments) == 2
    (command,) = [line for line in capsys.readouterr().err.splitlines() if line.startswith("  paneldpd")]
    return shlex.split(command)[1:]


@pytest.mark.parametrize(
    ("table", "options", "units_a_week"),
    [
        (ADAM, {}, 7),
        (ADAM, {"end": "ADY", "origin": 1}, 7),
        (ADAM.assign(ADY=7 * VISITS["week"]), {}, 7),
        (ADAM.drop(columns="ADY"), {}, 1),
        (ADAM.drop(columns="PARAMCD"), {}, 7),
        (ADAM.assign(DTYPE="SUM"), {}, 7),
    ],
)
def test_adam_needs_no_options(table, options, units_a_week):
    panel = read(table, **options)
    assert_is_the_study(panel, units_a_week)
    assert panel.warnings == ()


def test_a_diary_keeps_its_first_study_day():
    diary = ADAM[["USUBJID", "AVAL"]].assign(ADY=VISITS["week"] // 3)
    assert read(diary).data["end"].head(4).tolist() == [1, 2, 3, 4]


def test_derived_records_are_left_out():
    last = ADAM[VISITS["week"] == 12]
    panel = read(stacked(ADAM, last.assign(ADY=113, DTYPE="LOCF"), last.assign(AVAL=0.5, DTYPE="AVERAGE")))
    assert_is_the_study(panel, 7)
    assert "96 rows that 'DTYPE' marks as derived" in panel.warnings[0]


def test_records_without_the_analysis_flag_are_named():
    table = stacked(ADAM, ADAM.head(1).assign(ADY=25, ANL01FL=""))
    assert "row 193" in read(table).warnings[0]
    assert "set `exclude` to 'ANL01FL='" in read(table).warnings[0]
    assert_is_the_study(read(table, exclude="ANL01FL="), 7)


def test_times_to_events_are_not_counts():
    with pytest.raises(InputError, match="'AVAL' holds times"):
        read(ADAM.assign(CNSR=0))


def test_a_trial_gets_the_whole_command(capsys):
    files = [str(INPUTS / "trial" / "adexac.csv"), "--subjects", str(INPUTS / "trial" / "adsl.csv")]
    assert main(advised_command(["check", *files], capsys)) == 0
    printed = capsys.readouterr().out
    assert "900 subjects" in printed
    assert "event 843" in printed
    assert "25 subjects had the terminal event" in printed


def test_dated_visits_get_the_whole_command(tmp_path, capsys):
    ADAM.drop(columns=["ADY", "AVISIT", "AVISITN"]).to_csv(tmp_path / "my visits.csv", index=False)
    assert main(advised_command(["check", str(tmp_path / "my visits.csv")], capsys)) == 0
    assert "192 visits, times 0 to 84" in capsys.readouterr().out


def test_redcap_with_a_repeating_form():
    forms = COUNTS[["id", "falls"]].assign(redcap_repeat_instance=VISITS["week"] // 3, visit_date=DATE)
    table = stacked(BASELINE.assign(enrollment_date=ENTRY), forms).sort_values("id", kind="stable")
    panel = read(table.rename(columns={"id": "study_no"}).to_csv(index=False))
    assert_is_the_study(panel, 7)
    assert panel.data["arm"].tolist() == VISITS["arm"].tolist()
    assert panel.warnings == ()


@pytest.mark.parametrize(
    ("column", "baseline", "screening", "visit"),
    [
        ("redcap_event_name", "baseline_arm_1", "screening_arm_1", "week_{}_arm_1"),
        ("Event Name", "Baseline (Arm 1: All)", "Screening (Arm 1: All)", "Week {} (Arm 1: All)"),
    ],
)
def test_redcap_with_named_events(column, baseline, screening, visit):
    visits = COUNTS[["id", "falls"]].assign(**{column: VISITS["week"].map(visit.format)})
    other_form = visits.drop(columns="falls").assign(medicine="aspirin")
    first_rows = [BASELINE[["id"]].assign(**{column: screening}), BASELINE.assign(**{column: baseline})]
    panel = read(stacked(*first_rows, stacked(visits, other_form).sort_index()).to_csv(index=False))
    assert_is_the_study(panel)


def test_a_repeated_name_matters_only_where_it_is_used():
    text = VISITS.assign(a="Complete", b="Complete").to_csv(index=False).replace(",a,b", ",Complete?,Complete?")
    assert_is_the_study(read(text))
    with pytest.raises(InputError, match="more than one column named 'Complete"):
        read(text, covariates=["Complete?"])


@pytest.mark.parametrize(
    "label",
    ["Week {}", "W{}", "wk. {:02}", "{} weeks", "Semaine {}", "{}. Woche", "Visit 1 (Week {})", "Week {} (± 3 days)"],
)
def test_visits_named_by_their_time(label):
    assert_is_the_study(read(COUNTS.assign(visit=VISITS["week"].map(label.format))))


def test_labels_in_several_units_become_days():
    labels = VISITS["week"].map({3: "Day 21", 6: "Week 6", 9: "Week 9", 12: "Day 84"})
    assert_is_the_study(read(COUNTS.assign(visit=labels)), 7)


@pytest.mark.parametrize("last", ["Weeks 10-12", "End of study", "2 weeks after treatment", "Year 1 Month 3"])
def test_a_label_that_gives_no_time_is_named(last):
    labels = VISITS["week"].map({3: "Week 3", 6: "Week 6", 9: "Week 9", 12: last})
    with pytest.raises(InputError, match=f"'visit' has '{last}'"):
        read(COUNTS.assign(visit=labels))


@pytest.mark.parametrize("language", ["fr", "de", "es", "pt", "it", "nl", "pl"])
@pytest.mark.parametrize("form", ["d MMM y", "d MMMM y", "dd-MMM-yy"])
def test_months_in_other_languages(language, form):
    def written(dates):
        return dates.map(lambda date: format_date(date, form, language))

    assert_is_the_study(read(COUNTS.assign(entry=written(ENTRY), date=written(DATE))), 7)


def test_a_month_and_a_short_year_is_not_a_day():
    months = VISITS["week"].map({3: "Nov-22", 6: "Dec-22", 9: "Jan-23", 12: "Feb-23"})
    assert read(COUNTS.assign(month=months), origin="Oct-22").data["end"].head(4).tolist() == [31, 61, 92, 123]
    days = VISITS["week"].map({3: "Oct-07", 6: "Oct-14", 9: "Oct-21", 12: "Oct-28"})
    with pytest.raises(InputError, match="has 'Oct-07'"):
        read(COUNTS.assign(date=days), origin="2022-09-30")


@pytest.mark.parametrize(
    "written",
    [
        lambda times: times,
        lambda times: times.dt.tz_convert("UTC"),
        lambda times: times.astype(str),
        lambda times: times.dt.strftime("%Y-%m-%d %H:%M:%S %Z"),
        lambda times: times.dt.strftime("%d/%m/%Y %I:%M %p Australia/Sydney"),
    ],
)
def test_a_change_of_the_clocks_leaves_whole_days(written):
    entry = written(ENTRY.dt.tz_localize("Australia/Sydney"))
    date = written(DATE.dt.tz_localize("Australia/Sydney"))
    assert_is_the_study(read(COUNTS.assign(entry=entry, date=date)), 7)


def test_zoned_times_beside_plain_dates_keep_their_local_day():
    date = DATE.dt.tz_localize("Australia/Sydney")
    assert_is_the_study(read(COUNTS.assign(entry=ENTRY, date=date)), 7)
    assert_is_the_study(read(COUNTS.assign(entry=ENTRY, date=date).to_csv(index=False)), 7)


def rewritten_workbook(path, old, new):
    """With the counts as formulas, which `new` may give a stored value."""
    VISITS.assign(falls="=1+1").to_excel(path.with_name("first.xlsx"), index=False)
    with zipfile.ZipFile(path.with_name("first.xlsx")) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<v />", b"<v></v>").replace(old, new))
    return path


def test_formulas_that_hold_a_stand_in_are_refused(tmp_path):
    with pytest.raises(InputError, match="192 formulas that Excel never calculated"):
        read(rewritten_workbook(tmp_path / "a.xlsx", b"<v></v>", b"<v>0</v>"))
    assert read(rewritten_workbook(tmp_path / "a.xlsx", b"<v></v>", b"<v>2</v>"), count="falls").totals.sum() == 384


def test_formats_that_cannot_be_read_are_named(tmp_path):
    usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
    with pytest.raises(InputError, match="Strict Open XML"):
        read(rewritten_workbook(tmp_path / "a.xlsx", usual, b"purl.oclc.org/ooxml/spreadsheetml/main"))
    with pytest.raises(InputError, match="Int128"):
        read(polars.from_pandas(VISITS).with_columns(polars.col("falls").cast(polars.Int128)))


def test_a_covariate_may_be_called_type():
    wide = VISITS.pivot(index=["id", "site"], columns="week", values="falls").add_prefix("w").reset_index()
    for table, options in ((wide, {"visits": "w{time}"}), (VISITS, {})):
        panel = read(table.rename(columns={"site": "type"}), **options)
        assert_is_the_study(panel)
        assert "type" in panel.covariates


def test_bands_are_a_covariate():
    panel = read(VISITS.assign(history=np.where(VISITS["id"] % 3, "1", ">=2")))
    assert (panel.events, panel.data["history"].cat.categories.tolist()) == (["falls"], ["1", ">=2"])


@pytest.mark.parametrize("options", [{"covariates": ["bmi"]}, {"exposure": "bmi"}])
def test_an_infinite_value_is_named(options):
    with pytest.raises(InputError, match="row 1, subject '201': column 'bmi' has 'inf'"):
        fit(VISITS.assign(bmi=(VISITS["id"] / 10).mask(VISITS["id"] == 201, np.inf)), **options)


@pytest.mark.parametrize("module", [reader, panel_module])
def test_the_docstrings_examples_run(module):
    failed, attempted = doctest.testmod(module, extraglobs={"panel": read_panel(ROOT / "data/epilepsy.csv")})
    assert (failed, attempted > 0) == (0, True)
