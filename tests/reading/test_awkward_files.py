"""Each awkward file is read right, or the reader names the cause. The option that it names then settles it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import INPUTS

from paneldpd import InputError, fit, read_panel

AWKWARD = INPUTS / "reading"
RESAVED = INPUTS / "resaved"
PATTERN = {"visits": "{event}_{time}"}
ADAM = {"subject": "USUBJID", "end": "ADY", "count": "AVAL"}
ADVERSE_EVENTS = {"end": "AESTDT", "entry": "TRTSDT", "follow_up": "TRTEDT"}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def file_name(value):
    return getattr(value, "name", "")


@pytest.mark.parametrize(
    ("path", "options", "subjects", "events", "last_time"),
    [
        (AWKWARD / "ae_day_of_first_dose.csv", ADVERSE_EVENTS, 60, 180, 364),
        (AWKWARD / "ae_grade.csv", {"follow_up": "follow_up"}, 60, 180, 364),
        (AWKWARD / "censored_flag.csv", {}, 60, 176, 364),
        (AWKWARD / "date_and_clock.csv", {}, 40, 251, 461),
        (AWKWARD / "date_and_time_at_risk.csv", {"end": "date", "counts": ["seizures"]}, 40, 251, 461),
        (AWKWARD / "days_since_last_visit.csv", {"gap_times": True}, 40, 251, 461),
        (AWKWARD / "fleet_repair_end.csv", {"event_times": True}, 60, 180, 364),
        (AWKWARD / "honest_one_visit.csv", {}, 500, 379, 45),
        (AWKWARD / "ids_reused_by_centre.csv", {"subject": ["centre", "id"]}, 120, 517, 380.61),
        (AWKWARD / "levels_un.csv", {}, 40, 317, 12),
        (AWKWARD / "row_id_count.csv", {"subject": "child"}, 40, 221, 12),
        (AWKWARD / "stata_td_dmy.dta", {"origin": "entry", "time_unit": "years"}, 40, 251, 461 / 365.25),
        (AWKWARD / "wide_day_n.csv", {"visits": "n{time}", "end": "day{time}"}, 40, 251, 461),
        (AWKWARD / "wide_yyyymm.csv", {"visits": "{time}", "origin": 202109}, 40, 221, 122),
        (RESAVED / "adam.xpt", ADAM, 40, 324, 360),
        (RESAVED / "adam_screening_negative.csv", ADAM, 40, 324, 360),
        (RESAVED / "counting_process.csv", {}, 37, 169, 357),
        (RESAVED / "counting_process_event.csv", {}, 37, 169, 357),
        (RESAVED / "redcap.csv", {"counts": ["cold", "flu"], "covariates": ["sex"]}, 40, 324, 360),
        (RESAVED / "redcap_complete.csv", {}, 40, 324, 360),
        (RESAVED / "wide_header_words.csv", PATTERN, 4, 17, 6),
    ],
    ids=file_name,
)
def test_it_is_read(path, options, subjects, events, last_time):
    panel = read_panel(path, **options)
    assert (len(panel.subjects), panel.totals.sum()) == (subjects, events)
    assert panel.data["end"].max() == pytest.approx(last_time)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("base.zip", {}),
        ("baseline_count.csv", {"baseline_counts": True}),
        ("cov_visit_num.csv", {}),
        ("cp1252.xpt", {}),
        ("dictionary_first.xlsx", {}),
        ("labelled_time.dta", {}),
        ("labelled_zero.dta", {}),
        ("labels.dta", {}),
        ("level_NA.csv", {}),
        ("merged_header2.xlsx", {}),
        ("merged_ids.xlsx", {}),
        ("pandas_default.dta", {}),
        ("r.rds", {}),
        ("study_end_date.csv", {}),
        ("wide_baseline.csv", {**PATTERN, "covariates": ["cold_0", "flu_0"]}),
        ("wide_no_option.csv", PATTERN),
        ("wide_one_misspelt.csv", PATTERN),
        ("wide_other_suffix.csv", {**PATTERN, "covariates": ["bmi_3"]}),
    ],
)
def test_it_is_the_base_file_in_another_form(name, options):
    columns = ["start", "end", "count"]
    found = read_panel(RESAVED / name, **options)
    assert np.array_equal(found.data[columns], read_panel(RESAVED / "base.csv").data[columns])


@pytest.mark.parametrize(
    ("path", "options", "words"),
    [
        (AWKWARD / "ae_grade.csv", {}, "as `follow_up`"),
        (AWKWARD / "claims_stays.csv", {}, "'los' equals 'end_date' less 'start_date'"),
        (AWKWARD / "count_dash_nd.csv", {}, "'flu' has '-'"),
        (AWKWARD / "date_and_time_at_risk.csv", {}, "'time' do not rise with column 'date'"),
        (AWKWARD / "days_since_last_visit.csv", {}, "'days' do not rise with column 'visit'.*`gap_times`"),
        (AWKWARD / "diary_dates.csv", {"origin": "date"}, "`origin`: to -1"),
        (AWKWARD / "died_flag.csv", {}, "'died' may mark death"),
        (AWKWARD / "enrolled_flag.csv", {}, "'enrolled' has only 0 or 1"),
        (AWKWARD / "epiweek.csv", {"origin": 202140}, "a year and a week"),
        (AWKWARD / "epiweek12.csv", {"origin": 202112}, "a year and a week"),
        (AWKWARD / "gap_times.csv", {"covariates": ["treated"]}, "`gap_times`"),
        (AWKWARD / "row_id_count.csv", {}, "'child' groups the rows into 40"),
        (AWKWARD / "status_codes.csv", {"event_times": True}, "set `terminal` to 2"),
        (AWKWARD / "time_999.csv", {"missing_values": [999]}, "a code in `missing_values`"),
        (AWKWARD / "tv_on_drug.csv", {}, "'on_drug' is only ever 0 or 1"),
        (RESAVED / "baseline_count.csv", {}, "`baseline_counts`"),
        (RESAVED / "calendar_years.csv", {}, "`origin`.*perhaps 2018"),
        (RESAVED / "cov_days_at_risk.csv", {}, "whether 'days_at_risk' holds counts"),
        (RESAVED / "cov_nurse_id.csv", {}, "whether 'nurse_id' holds counts"),
        (RESAVED / "cov_pain.csv", {}, "whether 'pain' holds counts"),
        (RESAVED / "dash_for_zero.csv", {}, "'flu' has '-'"),
        (RESAVED / "event_fullwidth.csv", {}, "character width"),
        (RESAVED / "log_dates.csv", {}, "`follow_up`"),
        (RESAVED / "log_severity.csv", {}, "one row per event"),
        (RESAVED / "n_is_denominator.csv", {}, "'n' may be a denominator"),
        (RESAVED / "start_date_constant.csv", {}, "name it with `entry`"),
        (RESAVED / "stata_tm.dta", {}, "visits are dates"),
        (RESAVED / "total_column2.csv", {}, "is the total of 'cold', 'flu'"),
        (RESAVED / "units_row.xlsx", {}, "row 2: column 'cold' has 'n'"),
        (RESAVED / "visit_counts_named.csv", {"counts": ["cold", "flu"]}, "'studyday' may be their real time"),
        (RESAVED / "wide_no_option.csv", {}, "set `visits`"),
        (RESAVED / "wide_total_1.xlsx", PATTERN, "a summary"),
        (RESAVED / "yyyymmdd_visit.csv", {}, "visits are dates"),
        pytest.param(AWKWARD / "xlsx_6m_rows.xlsx.gz", {}, "rows, which is the limit", marks=pytest.mark.slow),
    ],
    ids=file_name,
)
def test_it_is_refused_by_its_cause(path, options, words):
    with pytest.raises(InputError, match=words):
        read_panel(path, **options)


@pytest.mark.parametrize(
    ("path", "options", "words"),
    [
        (AWKWARD / "ae_only_subjects_with_events.csv", {}, "Every subject has an event"),
        (AWKWARD / "ae_onset_missing.csv", {**ADVERSE_EVENTS, "event": "AEDECOD"}, "Left out 5 events with no time"),
        (AWKWARD / "count_blank_is_zero.csv", {"counts": ["cold", "flu"]}, "No count of 'flu' is 0"),
        (AWKWARD / "date_typo_year.csv", {}, "'2032-07-03'.*row 9"),
        (AWKWARD / "diary_gaps_unequal.csv", {}, "ran over a visit that has no row"),
        (AWKWARD / "ids_reused_by_centre.csv", {}, "`subject` to both 'centre' and 'id'"),
        (AWKWARD / "inclusive_months.csv", {}, "exactly 1 after"),
        (AWKWARD / "visit_99_unscheduled.csv", {}, "at time 99"),
        (AWKWARD / "wide_day_n.csv", {"visits": "n{time}"}, "set `end` to 'day{time}'"),
        (AWKWARD / "year_month.csv", {"end": "month"}, "do not rise with column 'year'"),
        (RESAVED / "adam_baseline_day1.csv", ADAM, "`baseline_counts`"),
        (RESAVED / "cov_code_-99.csv", {"covariates": ["age"]}, "'-99' of 'age'"),
        (RESAVED / "idcase.csv", {}, "'P01', 'p01' are nearly equal"),
        (RESAVED / "label_on_dose.dta", {"covariates": ["dose"]}, "the codes were read as numbers"),
        (RESAVED / "long_zero_rows_omitted.csv", {}, "rows of zeros seem to have been left out"),
        (RESAVED / "miss_999.csv", {}, "'999' of 'cold'"),
        (RESAVED / "missed_visit_absent.csv", {}, "taken to cover 3 to 9"),
        (RESAVED / "serial_start_end.csv", {}, "serial dates"),
    ],
    ids=file_name,
)
def test_it_gets_a_warning(path, options, words):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = read_panel(path, **options).warnings
    assert any(re.search(words, warning) for warning in found), found


@pytest.mark.parametrize(
    ("name", "options", "place", "exact_mle"),
    [
        ("gap_times.csv", {"gap_times": True}, slice(1, 4), [0.934, -0.820, 0.665]),
        ("ids_reused_by_centre.csv", {"subject": ["centre", "id"]}, slice(1, 2), [0.967]),
        ("status_codes.csv", {"terminal": 2}, slice(2, 3), [-0.129]),
    ],
)
def test_the_option_gives_the_estimates_of_an_independent_likelihood(name, options, place, exact_mle):
    panel = read_panel(AWKWARD / name, covariates=["treated"], **options)
    assert fit(panel, 0, covariates=["treated"]).params.iloc[place].tolist() == pytest.approx(exact_mle, abs=0.01)


@pytest.mark.parametrize("cluster", ["clinic", "household"])
def test_clusters_that_are_equal_as_numbers_stay_apart(cluster):
    panel = read_panel(AWKWARD / "cluster_labels.csv", counts=["count"])
    summary = fit(panel, 0, covariates=["treated"], frailty="none", cluster=cluster).summary()
    assert summary.loc["treated[count]", "se"] == pytest.approx(0.0958, abs=1e-4)


@pytest.mark.slow
def test_a_trial_in_two_tables_is_the_trial_merged_by_hand():
    events = INPUTS / "trial" / "adexac.csv"
    people = INPUTS / "trial" / "adsl.csv"
    options = {"end": "ASTDT", "origin": "RANDDT", "follow_up": "EOSDT", "time_unit": "years"}
    as_it_came = read_panel(events, subjects=people, **options)
    merged = read_panel(pd.read_csv(people).merge(pd.read_csv(events), how="left"), **options)
    assert (len(as_it_came.subjects), as_it_came.totals.sum()) == (900, 843)
    for panel in (as_it_came, merged):
        assert fit(panel, formula="TRT01P + REGION + EXACHIST").aic == pytest.approx(7775, abs=1)
