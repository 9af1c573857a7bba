"""A reading is tested against its file, clean files stay quiet, and two rules hold for every file."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from clean_files import clean_file
from support import INPUTS

from paneldpd import InputError, fit, mean_curve, read_panel

FILES = INPUTS / "reading"
BASE = pd.read_csv(FILES / "base.csv")
OWN = pd.read_csv(FILES / "irr.csv")
STATUS = pd.read_csv(FILES / "valve_seat.csv")
PEOPLE = STATUS[STATUS["status"] == 0][["id", "day"]].rename(columns={"day": "follow_up"})
LOG = PEOPLE.merge(STATUS[STATUS["status"] == 1][["id", "day"]], how="left")
EVENTS = LOG.dropna()[["id", "day"]]
ONE_EVENT = EVENTS["id"].drop_duplicates(keep=False).iloc[0]
LAST = BASE["time"] == 12
DATES = pd.Timestamp("2021-03-20") + pd.to_timedelta(OWN["day"], "D")
REPAIRS = STATUS.assign(event=STATUS["status"].map({1: "Repair", 0: "End"})).drop(columns="status")
UNTIED = STATUS.drop_duplicates(["id", "day"], keep="last")
STARTS = UNTIED.groupby("id")["day"].shift(fill_value=0)
DIES = (STATUS["status"] == 0) & (STATUS["id"] < "S09")
RUNNING_TOTALS = (BASE["cold"] + BASE["flu"]).groupby(BASE["id"]).cumsum()


def split_at_fixed_times(table):
    cuts = PEOPLE.merge(pd.DataFrame({"day": np.arange(30.5, 400, 30), "status": 0}), how="cross")
    cuts = cuts[cuts["day"] < cuts["follow_up"]].drop(columns="follow_up")
    return pd.concat([table, cuts]).sort_values(["id", "day"])


def as_gaps(table):
    return table.assign(day=table["day"] - table.groupby("id")["day"].shift(fill_value=0))


def read_quietly(source, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return read_panel(source, **options)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (as_gaps(STATUS), {}, "fall within subjects.*`gap_times`"),
        (as_gaps(OWN).assign(visit=BASE["time"] // 3), {}, "'day' do not rise with column 'visit'"),
        (as_gaps(OWN).rename(columns={"day": "time"}).assign(date=DATES), {}, "'time' do not rise with column 'date'"),
        (
            BASE[["time", "cold"]].assign(ID=BASE.index + 1, child="C" + BASE["id"].astype(str)),
            {"count": "cold"},
            "'child' groups the rows into 40",
        ),
        (BASE.assign(enrolled=1), {}, "'enrolled' has only 0 or 1"),
        (BASE.assign(gone=LAST & (BASE["id"] % 4 == 0)), {}, "'gone' is 1 only on a subject's last row.*`terminal`"),
        (BASE.assign(dead=(BASE["time"] > 6) & (BASE["id"] == 4)), {}, "'dead' may mark death"),
        (BASE.assign(on=BASE["time"] > BASE["id"] % 12), {}, "'on' is only ever 0 or 1"),
        (BASE.assign(flu=["-", "ND", "?", *BASE["flu"][3:].replace(0, "-")]), {}, "'flu' has '-'"),
        (OWN.assign(start=OWN["day"] - OWN["seizures"]), {}, "'seizures' equals 'day' less 'start'"),
        (STATUS.assign(status=STATUS["status"] + 1), {}, "'1', '2', which may be codes"),
        (BASE.assign(time=BASE["time"].mask(BASE.index == 7, 999)), {"missing_values": [999]}, "row 8.*a code in"),
        (BASE.assign(status=2 * (LAST & (BASE["id"] < 9))), {"terminal": 2}, "'cold', 'flu' may hold counts"),
        (OWN, {"subjects": OWN.groupby("id").size().add(999).to_frame("to"), "follow_up": "to"}, "may hold counts"),
        (STATUS.assign(status=2 * STATUS["status"]), {"count": "status"}, "'0', '2', which may be codes"),
        (
            EVENTS.assign(n_falls=1 + EVENTS.index % 3),
            {"subjects": PEOPLE, "follow_up": "follow_up"},
            "'n_falls' may hold",
        ),
        (STATUS.assign(status=2 * STATUS["status"] - 1), {"count": "status"}, "negative on others.*`event`"),
        (REPAIRS.assign(cost=STATUS["status"] * STATUS["day"] // 7), {}, "whether 'cost' holds counts.*`covariates`"),
        (REPAIRS.assign(day=(10 * STATUS["day"]).map("{:,.0f}".format)), {}, "thousands. Set `decimal`"),
        (LOG.assign(follow_up=pd.Timestamp("2022-01-01")), {}, "dates in 'follow_up', but"),
        (LOG.assign(day=LOG["day"].mask(LOG.index == 0, -5)), {}, "1 problem:\n.*comes before follow-up begins"),
        (LOG.assign(died=1 + (LOG["id"] > "S09")), {"terminal": "died"}, "as 'died=VALUE'"),
        (pd.concat([BASE.assign(site="a"), BASE.assign(site="b")]), {}, "second column of `subject`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_reading_that_is_surely_wrong_stops(table, options, words):
    with pytest.raises(InputError, match=words):
        read_panel(table, **options)


TWO_SITES = OWN.assign(
    ward=np.where(OWN["id"] > 20, "north", "south"), id=OWN["id"] % 20, day=OWN["day"] + OWN["id"] / 50
)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (as_gaps(OWN), {}, "fall within subjects.*`gap_times`"),
        (as_gaps(OWN).iloc[np.argsort(BASE["time"], kind="stable")], {}, "fall within subjects"),
        (
            as_gaps(STATUS).sample(frac=1, random_state=0),
            {"gap_times": True, "count": "status", "event_times": True},
            "Sort each subject's",
        ),
        (TWO_SITES, {}, "'ward' splits a subject's rows.*`subject` to both 'ward' and 'id'"),
        (TWO_SITES.rename(columns={"ward": "site"}).sort_values("day"), {}, "'site' splits a subject's rows"),
        (TWO_SITES.drop(columns=["ward", "arm"]), {}, "Ids come back further down"),
        (
            BASE.assign(month=(BASE["time"] + 5) % 12 + 1, year=2021 + (BASE["time"] > 6)).drop(columns="time"),
            {"end": "month", "counts": ["cold"]},
            "'month' do not rise with column 'year'",
        ),
        (BASE.assign(start=BASE["time"] - 2), {}, "exactly 1 after.*'start'"),
        (BASE.assign(time=BASE["time"].mask(BASE.index == 7, 99)), {}, "'99'.*all the others end by 12: row 8"),
        (OWN.assign(day=OWN["day"] + 3650 * (OWN["id"] == 3)), {}, "all the others end by"),
        (OWN.assign(day=OWN["day"] + 365 * (OWN.index == 6)), {}, "all the others end by 461: row 7"),
        (BASE.drop(index=BASE.index[(BASE["id"] > 3) & (BASE["time"] > 6) | (BASE.index == 1)]), {}, "has no row"),
        (LOG.dropna(), {}, "Every subject has an event.*`subjects`"),
        (BASE.assign(flu=BASE["flu"].replace(0, np.nan)), {}, "No count of 'flu' is 0"),
        (pd.concat([LOG, LOG.dropna().head(40)]), {}, "rows are copies of others"),
        (LOG.fillna({"day": 0}), {}, "9 subjects have a single row, at time 0"),
        (LOG.fillna({"day": LOG["follow_up"]}), {}, "9 subjects have a single row"),
        (
            LOG.assign(term=LOG["day"].map(lambda _: "Fall", "ignore"), day=LOG["day"].mask(LOG["id"] == ONE_EVENT)),
            {},
            "Left out 1 event with no time",
        ),
        (BASE.assign(flu=BASE["flu"].clip(0, 2).map({0: "never", 1: "once", 2: "twice"})), {}, "'flu' was not read"),
        (BASE.assign(left=LAST & (BASE["id"] < 5)), {}, "'left' was read as a recurrent event"),
        (
            as_gaps(OWN).assign(visit=BASE["time"] // 3).rename(columns={"day": "days_since"}),
            {"counts": ["seizures"]},
            "evenly spaced. If 'days_since'",
        ),
        (STATUS.drop(columns="status").merge(PEOPLE), {}, "one at the very end of follow-up"),
        (split_at_fixed_times(UNTIED), {}, "100% of those that end off the schedule.*`event_times`"),
        (UNTIED.assign(t0=STARTS + (STARTS > 0) / 2), {}, "'t0' may be its start"),
        (UNTIED.assign(entry=STARTS + (STARTS > 0) / 2), {}, "'entry' may be its start"),
        (UNTIED.assign(t0=STARTS + 100, day=UNTIED["day"] + 100), {}, "'t0' may be its start"),
        (STATUS.assign(status=STATUS["status"] | DIES, died=DIES), {"terminal": "died"}, "Of 8 deaths, 8 come at"),
        (BASE.assign(cold=RUNNING_TOTALS.mask(BASE.index == 7, 0)), {}, "fall in only 1 of.*row 8.*`cumulative`"),
        (pd.concat([PEOPLE[["id"]].assign(day=0, event="Installed"), REPAIRS]), {}, "'Installed' was read as an event"),
        (REPAIRS.drop(index=2), {}, "end at the last event for 1 subject.*'S01'"),
        (LOG.assign(day=LOG["day"] / 30), {}, "first quarter of its subject's follow-up"),
        (LOG.assign(outcome=np.where(LOG.index % 2, "over", "ongoing")), {}, "'outcome' was taken for the event types"),
        (
            BASE.assign(time=BASE["time"] // 3, name=BASE["time"].replace(12, 24).map("Month {}".format)),
            {},
            "'name' calls them 'Month 3'",
        ),
        (
            pd.DataFrame({"day1": [9, 8, 7, 9], "n1": [0, 3, 1, 0], "day2": [20, 31, 3, 22], "n2": [1, 0, 0, 2]}),
            {"visits": "n{time}", "end": "day{time}"},
            "'day2' comes before column 'day1' in row 3",
        ),
        (
            pd.DataFrame({"falls1": [0, 3], "falls2": [1, 0], "falls_final": [2, 0]}),
            {"visits": "falls{time}"},
            "'falls_final' nearly matches",
        ),
        (BASE.assign(died=LAST & (BASE["id"] < 3)), {"counts": ["cold", "died"]}, "'died' was read as a recurrent"),
        (
            STATUS.assign(status=np.select([STATUS["status"] == 1, STATUS["id"] < "S09"], ["fit", "Died"], "End")),
            {},
            "'Died', 'End' only on subjects' last rows.*`terminal`",
        ),
        (
            pd.DataFrame({"id": [1, 2], "day1": [9, 8], "n1": [0, 3], "day2": [20, 31], "n2": [1, 0]}),
            {"visits": "n{time}"},
            "set `end` to 'day{time}'",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_reading_that_may_be_wrong_warns(table, options, words):
    found = read_quietly(table, **options).warnings
    assert any(re.search(words, warning) for warning in found), found


@pytest.mark.parametrize(
    ("table", "total"),
    [
        (OWN.sample(frac=1, random_state=0), 251),
        (OWN[::-1], 251),
        (BASE[BASE["time"] == 3].assign(time=lambda d: 29 + d["id"] % 2, cold=0, flu=lambda d: d["id"] % 4 // 3), 10),
        (OWN.assign(date=DATES, time="9:30", entry="2021-03-20").drop(columns="day"), 251),
        (OWN.drop_duplicates("id"), OWN.drop_duplicates("id")["seizures"].sum()),
        (BASE.assign(status=np.where(LAST, "completed", "ongoing")), 317),
        (BASE.assign(work=np.where(BASE["id"] % 8, "employed", "unemployed")), 317),
        (BASE.assign(stage=np.where(BASE["id"] % 8, "Stage II", "Stage III")), 317),
        (LOG.assign(status=np.where(LOG["id"] < "S09", "dead", "alive")), 180),
        (STATUS.assign(censored=1 - STATUS["status"]).drop(columns="status"), 180),
        (REPAIRS, 180),
        (STATUS.assign(type=np.where(STATUS["status"], np.where(STATUS.index % 2, "leak", "wear"), "")), 180),
        (UNTIED.assign(previous=STARTS), UNTIED["status"].sum()),
        (FILES / "honest_rising.csv", 49_062),
        (FILES / "honest_never_small.csv", 161_923),
    ],
)
def test_what_only_looks_odd_is_read_quietly(table, total):
    panel = read_panel(table)
    assert (panel.totals.sum(), panel.warnings) == (total, ())


def test_death_ends_a_follow_up_that_is_left_empty():
    dead = PEOPLE["id"] < "S09"
    people = PEOPLE.assign(death_day=PEOPLE["follow_up"].where(dead), follow_up=PEOPLE["follow_up"].mask(dead))
    endings = read_panel(EVENTS, subjects=people, terminal="death_day").endings
    assert (endings["time"].tolist(), endings["died"].tolist()) == (PEOPLE["follow_up"].tolist(), dead.tolist())


@pytest.mark.slow
def test_clean_files_stay_quiet():
    alarms = 0
    for seed in range(300):
        table, total = clean_file(seed)
        try:
            panel = read_quietly(table)
        except InputError:
            alarms += 1
            continue
        assert panel.totals.sum() == total
        alarms += bool(panel.warnings)
    assert alarms <= 6


def spoilt_events(rng):
    """Events with ties, first days, overlapping episodes and lost dates, and subjects who leave at once."""
    until = rng.integers(1, 60, 25) * (rng.random(25) > 0.1)
    subject = np.sort(rng.integers(0, 25, 60))
    day = np.floor(rng.random(60) * (until[subject] + 1))
    events = pd.DataFrame({"id": subject, "day": day, "back": day + rng.integers(0, 6, 60)})
    events["event"] = rng.choice(["fall", "faint"], 60)
    events["day"] = events["day"].mask(rng.random(60) < 0.05)
    return events, pd.DataFrame({"id": range(25), "follow_up": until})


@pytest.mark.parametrize("seed", range(24))
def test_every_event_is_in_the_panel_or_in_a_line_that_says_why_not(seed):
    rng = np.random.default_rng(seed)
    events, people = spoilt_events(rng)
    options = {"event_times": True, "covariates": ["back"]} if seed % 2 else {"resume": "back"}
    if seed % 3 == 0:
        panel = read_quietly(events, subjects=people, **options)
        in_file = len(events)
    elif seed % 3 == 1:
        panel = read_quietly(people.merge(events, how="left"), **options)
        in_file = len(events)
    else:
        visits = BASE.assign(time=BASE["time"] - 6, cold=BASE["cold"].mask(rng.random(160) < 0.1))
        panel = read_quietly(visits, baseline_counts=True)
        baselines = panel.data.drop_duplicates("subject").filter(like="baseline_")
        in_file = visits[["cold", "flu"]].sum().sum() - baselines.sum().sum()
    lines = " ".join([*panel.notes, *panel.warnings])
    explained = sum(map(int, re.findall(r"(?:Left|leaves) out (\d+) event", lines)))
    assert panel.totals.sum() + explained == in_file


@pytest.mark.parametrize("seed", range(8))
def test_a_column_that_the_model_does_not_use_changes_no_result(seed):
    rng = np.random.default_rng(seed)
    table, options = [
        (LOG, {"follow_up": "follow_up"}),
        (STATUS, {"count": "status"}),
        (STATUS.assign(start=STATUS.groupby("id")["day"].shift(fill_value=0)), {"count": "status"}),
        (OWN, {"counts": ["seizures"]}),
    ][seed % 4]
    table = table.assign(x=pd.factorize(table["id"])[0] % 3)
    size = len(table)
    unused = {
        "severity": rng.choice(["mild", "severe", None], size),
        "recovered": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 400, size), "D"),
        "dose": rng.normal(size=size),
        "remark": rng.choice(["1,5", "n/a", "see notes"], size),
        "grade": rng.integers(1, 4, size),
    }
    panels = [read_quietly(each, **options) for each in (table, table.assign(**unused))]
    without, beside = [fit(panel, covariates=["x"], missing="drop") for panel in panels]
    pd.testing.assert_frame_equal(beside.summary(), without.summary())
    assert beside.aic == without.aic
    pd.testing.assert_frame_equal(*[mean_curve(panel) for panel in panels])
