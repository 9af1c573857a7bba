"""Rows that are not observations, and the advice that settles them."""

import re

import numpy as np
import pandas as pd
import pytest
from small_study import IDS, VISITS, assert_is_the_study, read, stacked

from paneldpd import InputError, fit

RNG = np.random.default_rng(12)
PATTERN = {"visits": "w{time}"}
WIDE = VISITS.pivot(index=["id", "arm", "site"], columns="week", values="falls").add_prefix("w").reset_index()
WEEKS = ["w3", "w6", "w9", "w12"]
BY_SUBJECT = VISITS.groupby(["id", "arm", "site"], as_index=False)["falls"].sum()
BY_ARM = VISITS.groupby(["arm", "week"], as_index=False)["falls"].sum().assign(id=lambda sums: "All " + sums["arm"])
BY_SITE = WIDE.groupby("site", as_index=False)[WEEKS].sum().assign(id=lambda sums: sums["site"])
GRAND = pd.DataFrame({"id": ["Gesamt"], "falls": [VISITS["falls"].sum()]})
SUBTOTALS = BY_SUBJECT[["falls"]].assign(id=BY_SUBJECT["id"].astype(str) + " Ergebnis")
MISSED = (RNG.random(len(VISITS)) < 0.15) & (VISITS["week"] < 12)
ZEROED = VISITS.assign(falls=VISITS["falls"].mask(MISSED, 0))
DROPPED_OUT = (VISITS["id"] % 3 == 0) & (VISITS["week"] > 6)
CARRIED = VISITS.assign(falls=VISITS["falls"].mask(DROPPED_OUT).ffill())
PEOPLE = pd.DataFrame({"id": IDS, "follow_up": 300, "safety": np.where(IDS == 201, "N", "Y")})
CLAIMS = pd.DataFrame({"id": np.repeat(IDS[:40], 3), "day": RNG.permutation(299)[:120] + 1, "claim": np.arange(120)})
CLAIMS = CLAIMS.sort_values(["id", "day"], ignore_index=True)
LINES = CLAIMS.loc[CLAIMS.index.repeat(RNG.integers(1, 4, 120))]


def messages(source, **options):
    try:
        return " ".join(read(source, **options).warnings)
    except InputError as error:
        return str(error)


def following_the_advice(source, **options):
    """Set the first option that the messages say to set, until they have nothing more to say."""
    for _ in range(3):
        advice = re.search(r"[Ss]et `(\w+)`(?: to ('[^']*'(?: and '[^']*')*))?", messages(source, **options))
        if not advice:
            break
        values = re.findall("'([^']*)'", advice[2] or "") or [True]
        options[advice[1]] = values if len(values) > 1 else values[0]
    assert messages(source, **options) == ""
    return read(source, **options)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (stacked(VISITS, BY_SUBJECT.assign(week="Overall")), {}),
        (stacked(BY_SUBJECT.assign(week=0), VISITS), {}),
        (stacked(VISITS, BY_SUBJECT.assign(week=13)), {}),
        (stacked(VISITS.assign(kind="visit"), BY_SUBJECT.assign(week=12, kind="study")), {}),
        (stacked(VISITS, SUBTOTALS, GRAND), {}),
        (stacked(VISITS, SUBTOTALS.drop(columns="id")), {}),
        (stacked(VISITS, GRAND.assign(id=999, week=12)), {}),
        (stacked(VISITS, BY_ARM), {}),
        (stacked(VISITS, BY_ARM.drop(columns="arm")), {}),
        (stacked(WIDE, BY_SITE.assign(id=[901, 902, 903])), PATTERN),
        (stacked(WIDE, BY_SITE.head(1)), PATTERN),
        (stacked(WIDE, BY_SITE, WIDE[WEEKS].sum().to_frame().T.assign(id="Everyone")).drop(columns="site"), PATTERN),
        (stacked(WIDE[WEEKS].sum().to_frame().T.assign(id="Summe"), WIDE), PATTERN),
        (stacked(WIDE, WIDE[WEEKS].agg(["sum", "count"]).assign(id=["Summe", "Anzahl"])), PATTERN),
        (stacked(WIDE, WIDE[WEEKS].agg(["sum", "mean", "std"]).assign(id=["Sum", "Mean", "SD"])), PATTERN),
    ],
)
def test_totals_are_left_out_whatever_they_are_called(table, options):
    panel = read(table, **options)
    assert_is_the_study(panel)
    assert "sums of other rows" in panel.warnings[0]


def test_an_event_type_that_sums_the_others_is_left_out():
    falls = VISITS.rename(columns={"falls": "count"}).assign(event="fall")
    faints = falls.assign(event="faint", count=RNG.poisson(1, len(falls)))
    panel = read(stacked(falls, faints, falls.assign(event="any", count=falls["count"] + faints["count"])))
    assert panel.totals.to_dict() == {"faint": faints["count"].sum(), "fall": falls["count"].sum()}


def test_an_outlying_subject_is_no_total():
    table = VISITS.assign(falls=VISITS["falls"].mask(VISITS["id"] == 201, 80))
    assert_is_the_study(read(table), visits=table)


def test_repeated_headers_and_footnotes_are_left_out():
    header, *lines = VISITS.to_csv(index=False).splitlines()
    notes = ["", "Source: the trial's database, second extract", "* provisional,,,,", "(192 rows affected)"]
    panel = read("\n".join([header, *lines[:50], header, *lines[50:], *notes]))
    assert_is_the_study(panel)
    assert panel.notes[:2] == (
        "Left out 1 row with the header again: row 52.",
        "Left out 3 rows with only a footnote or a heading: rows 196, 197 and 198.",
    )


@pytest.mark.parametrize("line", ["id,falls,arm,site,week", "S24"])
def test_a_header_in_another_order_and_a_row_cut_short_are_named(line):
    with pytest.raises(InputError, match="row 194"):
        read(VISITS.to_csv(index=False) + line)


@pytest.mark.parametrize(
    "mark",
    [
        {"no_show": MISSED.astype(int)},
        {"came": 1 - MISSED},
        {"outcome_of_visit": np.where(MISSED, 3, RNG.integers(1, 3, len(VISITS)))},
        {"status": np.where(MISSED, "Not done", "Done")},
        {"besuch": np.where(MISSED, "ausgefallen", "")},
        {"fate": np.where(MISSED, np.where(VISITS["id"] % 2, "Missed", "Cancelled"), "Seen")},
        {"reason": np.where(MISSED, np.array(["ill", "away", "forgot"])[VISITS["id"] % 3], "")},
        {"outcome": np.where(MISSED, "DNA", "Seen")},
    ],
    ids=lambda mark: next(iter(mark)),
)
def test_the_advice_on_missed_visits_leaves_them_out(mark):
    panel = following_the_advice(ZEROED.assign(**mark), absent="unobserved")
    assert_is_the_study(panel, visits=VISITS[~MISSED])


def test_a_mark_that_was_taken_for_event_types_is_named():
    table = ZEROED.rename(columns={"falls": "count"}).assign(type=np.where(MISSED, "fehlt", "da"))
    assert_is_the_study(following_the_advice(table, absent="unobserved"), visits=VISITS[~MISSED])


def test_a_common_event_is_seen_to_be_counts_in_shuffled_rows():
    rng = np.random.default_rng(5)
    means = np.repeat(rng.uniform(10, 25, len(IDS)), 4) * VISITS["week"]
    table = VISITS.assign(coughs=rng.poisson(means)).sample(frac=1, random_state=1)
    assert read(table).totals["coughs"] == table["coughs"].sum()


def test_missed_visits_are_seen_among_large_counts():
    table = VISITS.assign(falls=(20 + 3 * VISITS["falls"]).mask(MISSED, 0), x=MISSED.astype(int))
    assert "set `exclude` to 'x=1'" in messages(table)


@pytest.mark.parametrize("mark", [{"imputed": DROPPED_OUT.astype(int)}, {"source": np.where(DROPPED_OUT, "cf", "obs")}])
def test_the_advice_on_values_carried_forward_leaves_them_out(mark):
    assert_is_the_study(following_the_advice(CARRIED.assign(**mark)), visits=VISITS[~DROPPED_OUT])


def test_a_column_that_follows_from_the_counts_marks_nothing():
    assert messages(VISITS.assign(injury=np.where(VISITS["falls"] > 0, "bruise", "none"))) == ""
    change = VISITS["falls"].clip(upper=4) - VISITS["id"] % 3
    assert messages(VISITS.assign(change=change), counts=["falls"]) == ""


def test_a_mark_that_is_named_as_a_covariate_keeps_its_rows():
    panel = read(ZEROED.assign(no_show=MISSED.astype(int)), covariates=["no_show"])
    assert (panel.events, panel.visits, panel.warnings) == (["falls"], len(VISITS), ())


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (stacked(VISITS, BY_SUBJECT.assign(week=99, falls=1)), {}),
        (stacked(WIDE, WIDE[WEEKS].mean().to_frame().T.assign(id="Mean")), PATTERN),
        (VISITS.assign(falls=VISITS["falls"].replace(0, np.nan)), {}),
        (VISITS.assign(falls=VISITS["falls"].replace(0, np.nan)).to_csv(index=False, na_rep="NA"), {}),
        (VISITS.assign(falls=VISITS["falls"].replace(0, np.nan)), {"absent": "zero"}),
        (VISITS.assign(falls=VISITS.groupby("id")["falls"].cumsum()), {}),
    ],
    ids=["code", "mean", "empty", "NA", "empty beside absent", "running totals"],
)
def test_following_the_advice_gives_the_study(table, options):
    assert_is_the_study(following_the_advice(table, **options))


def test_the_advice_on_absent_rows_restores_the_zeros():
    study = VISITS[VISITS.groupby("id")["falls"].transform("sum") > 0]
    assert "set `absent` to 'zero'" in messages(study[study["falls"] > 0])
    assert_is_the_study(read(study[study["falls"] > 0], absent="zero"), visits=study)


def test_a_code_stays_unobserved_where_empty_counts_are_zero():
    panel = read("id,time,count\n1,1,\n1,2,999\n1,3,2\n", empty_is_zero=True, missing_values=[999])
    assert panel.data[["end", "count"]].to_numpy().tolist() == [[1, 0], [3, 2]]


@pytest.mark.parametrize(("table", "column"), [(LINES, "claim"), (LINES.drop(columns="claim"), "day")])
def test_the_advice_on_the_lines_of_a_claim_counts_it_once(table, column):
    options = {"subjects": PEOPLE, "follow_up": "follow_up"}
    assert f"set `event_id` to '{column}'" in messages(table, **options)
    panel = following_the_advice(table, **options)
    assert (len(panel.subjects), panel.totals.sum()) == (48, 120)


def test_excluding_events_keeps_their_subjects_and_excluding_subjects_does_not():
    events = CLAIMS.assign(grade=np.where(CLAIMS["id"] < 211, "mild", "severe"))
    panel = read(events, subjects=PEOPLE, follow_up="follow_up", exclude=["grade=mild", "safety=N"])
    assert (len(panel.subjects), panel.totals.sum()) == (47, 90)


def test_counts_that_rows_are_excluded_by_do_not_vanish():
    table = VISITS.assign(falls=VISITS["falls"].mask(VISITS["week"] == 12, 999))
    assert_is_the_study(read(table, exclude="falls=999"), visits=VISITS[VISITS["week"] < 12])
    with pytest.raises(InputError, match="'falls' is named with `exclude`"):
        read(table.assign(faints=VISITS["falls"].to_numpy()[::-1]), exclude="falls=999")


def test_subjects_who_lose_every_row_are_reported():
    events = CLAIMS.assign(follow_up=300, grade=np.where(CLAIMS.index < 4, "mild", "severe"))
    assert "leaves 1 subject with no row" in messages(events, follow_up="follow_up", exclude="grade=mild")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exclude": "arm=sugar"}, "no row has 'arm=sugar'.*'drug', 'placebo'"),
        ({"exclude": "arm"}, "COLUMN=VALUE"),
        ({"exclude": ["arm=drug", "arm=placebo"]}, "has only rows with"),
        ({"event_id": "site"}, "needs a row for each event"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        read(VISITS, **options)


def test_an_arm_is_no_event_type():
    totals = BY_SUBJECT.assign(years=RNG.uniform(1, 2, 48), grp=IDS % 2)
    assert "'grp' varies less than counts do" in messages(totals)


def test_one_row_for_each_subject_may_end_at_a_first_event():
    rng = np.random.default_rng(5)
    treated = np.arange(400) % 2
    times = np.ceil(rng.exponential(200 * (1 + treated)))
    table = pd.DataFrame({"id": range(400), "stop": times.clip(max=365), "status": times < 365, "treated": treated})
    panel = read(table, covariates=["treated"])
    assert panel.exact_times
    rates = table.groupby("treated")["status"].sum() / table.groupby("treated")["stop"].sum()
    summary = fit(panel, 0, covariates=["treated"], frailty="none", constraints="b == 1").summary()
    assert summary.loc["treated[status]", "estimate"] == pytest.approx(np.log(rates[1] / rates[0]), abs=0.01)

    visits = rng.uniform(10, 365, 400)
    assert not read(pd.DataFrame({"id": range(400), "time": visits, "status": times < visits})).exact_times
