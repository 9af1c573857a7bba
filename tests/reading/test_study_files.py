"""Studies as they arrive: a table of subjects, terminal events, gap times, time not at risk, and dated visits."""

import io

import numpy as np
import pandas as pd
import pytest
from support import outside_data

from paneldpd import InputError, fit, read_panel
from paneldpd.cli import main
from paneldpd.pipeline.storage import read_stored_panel, write_frame, write_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(3)
PEOPLE = pd.DataFrame(
    {
        "id": np.arange(1, 41),
        "arm": np.tile(["drug", "placebo"], 20),
        "until": RNG.integers(200, 366, 40),
        "died": (np.arange(40) % 5 == 1).astype(int),
    }
)
EVENTS = pd.DataFrame(
    [
        (person.id, day)
        for person in PEOPLE.itertuples()
        for day in np.sort(RNG.choice(np.arange(1, person.until), RNG.poisson(2), replace=False))
    ],
    columns=["id", "day"],
)
CLOSINGS = PEOPLE.rename(columns={"until": "day"})
STATUS = (
    pd.concat([EVENTS.merge(PEOPLE[["id", "arm"]]).assign(status=1), CLOSINGS.assign(status=2 * PEOPLE["died"])])
    .drop(columns="died")
    .sort_values(["id", "day"], ignore_index=True)
)
WORDS = STATUS["status"].map({0: "Withdrawn", 1: "event", 2: "Death"})
LOG = PEOPLE.merge(EVENTS, how="left")
DAY_0 = pd.Timestamp("2022-01-13")


def dates(days):
    return DAY_0 + pd.to_timedelta(days, "D")


def csv(text):
    return io.StringIO(text.replace(" ", "\n"))


def spans(panel, subject="1"):
    """A subject's unbroken times at risk, each with its number of events."""
    rows = panel.data[panel.data["subject"] == subject]
    run = (rows["start"] != rows["end"].shift()).cumsum().to_numpy()
    return rows.groupby(run).agg({"start": "min", "end": "max", "count": "sum"}).to_numpy().tolist()


FORMS = {
    "two tables": (EVENTS, {"subjects": PEOPLE, "follow_up": "until", "terminal": "died"}),
    "dated": (
        EVENTS.assign(day=dates(EVENTS["day"])),
        {
            "subjects": PEOPLE.assign(until=dates(PEOPLE["until"]), entry=DAY_0, died=PEOPLE["died"].map({1: "Y"})),
            "follow_up": "until",
            "terminal": "died",
        },
    ),
    "time of death": (
        EVENTS,
        {
            "subjects": PEOPLE.assign(
                until=PEOPLE["until"] + 9 * PEOPLE["died"], died=PEOPLE["until"][PEOPLE["died"] > 0]
            ),
            "follow_up": "until",
            "terminal": "died",
        },
    ),
    "reason": (
        LOG.assign(died=LOG["died"].map({0: "Completed", 1: "Death"})),
        {"follow_up": "until", "terminal": "died=Death"},
    ),
    "status": (STATUS, {"terminal": 2}),
    "shuffled status": (STATUS.sample(frac=1, random_state=0), {"terminal": "2"}),
    "counting process": (STATUS.assign(start=STATUS.groupby("id")["day"].shift(fill_value=0)), {"terminal": 2}),
    "two codes": (
        STATUS.assign(status=STATUS["status"] + (STATUS["status"] == 2) * (STATUS["id"] % 2)),
        {"terminal": [2, 3]},
    ),
    "words": (STATUS.assign(status=WORDS), {"terminal": "death"}),
    "event types": (STATUS.drop(columns="status").assign(event=WORDS), {"terminal": "Death"}),
    "flag": (STATUS.assign(status=STATUS["status"] % 2, death=STATUS["status"] // 2), {"terminal": "death"}),
    "yes and no": (
        STATUS.assign(status=np.where(STATUS["status"] == 1, "Y", "N"), death=STATUS["status"] // 2),
        {"terminal": "death"},
    ),
    "ADaM": (
        STATUS.assign(PARAMCD="FALL", CNSR=1 - STATUS["status"] % 2, death=STATUS["status"] // 2).drop(
            columns="status"
        ),
        {"terminal": "death"},
    ),
    "numbered events": (
        EVENTS.assign(seq=EVENTS.groupby("id").cumcount() + 1),
        {"subjects": PEOPLE.rename(columns={"until": "exit"}), "terminal": "died"},
    ),
    "counts on dates": (EVENTS.assign(count=1), {"subjects": PEOPLE, "follow_up": "until", "terminal": "died"}),
    "padded ids": (
        EVENTS.assign(id=EVENTS["id"].map("{:03}".format)),
        {"subjects": PEOPLE, "follow_up": "until", "terminal": "died"},
    ),
    "gaps": (
        STATUS.assign(day=STATUS["day"] - STATUS.groupby("id")["day"].shift(fill_value=0)),
        {"terminal": 2, "gap_times": True},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_trial_with_deaths(form):
    source, options = FORMS[form]
    panel = read_panel(source, **options)
    expected = read_panel(LOG.drop(columns="died"), follow_up="until")
    columns = ["subject", "start", "end", "count", "arm"]
    assert panel.data[columns].to_numpy().tolist() == expected.data[columns].to_numpy().tolist()
    assert panel.totals.tolist() == [len(EVENTS)]
    assert panel.exact_times
    assert "visit" not in repr(panel).splitlines()[0]
    endings = panel.endings
    assert endings.columns[:3].tolist() == ["subject", "time", "died"]
    assert endings["time"].tolist() == PEOPLE["until"].tolist()
    assert endings["died"].tolist() == PEOPLE["died"].astype(bool).tolist()
    assert endings["arm"].tolist() == PEOPLE["arm"].tolist()
    assert endings["arm"].dtype == panel.data["arm"].dtype


def test_codes_for_several_event_types():
    rows = STATUS.assign(
        status=STATUS["status"].map({0: 0, 1: 1, 2: 9}) + (STATUS["status"] == 1) * (STATUS["day"] % 2)
    )
    assert read_panel(rows, terminal=9).totals.to_dict() == {
        str(code): (rows["status"] == code).sum() for code in (1, 2)
    }
    with pytest.raises(InputError, match="name it with `event`"):
        read_panel(rows)


def test_deaths_in_the_heart_failure_trial():
    panel = read_panel(outside_data("hfaction.csv"), terminal=2)
    assert (panel.totals.sum(), panel.endings["died"].sum(), len(panel.endings)) == (1391, 124, 741)
    assert fit(panel, 0, covariates=["trt"]).params["trt[status]"] == pytest.approx(-0.149, abs=0.003)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("id,time,cold,dead,z 1,3,2,0,5 1,6,1,1,6 2,3,,1,7 3,3,0,0,8 3,6,4,0,8 3,9,,0,8", {"counts": ["cold"]}),
        (
            "id,time,event,count,z 1,3,cold,2,5 1,6,cold,1,6 1,6,dead,1,6 2,3,dead,1,7 3,3,cold,0,8 3,6,cold,4,8",
            {"absent": "merged"},
        ),
        ("id,cold_3,cold_6,dead_3,dead_6,z 1,2,1,0,1,5 2,,,1,,7 3,0,4,0,0,8", {"visits": "{event}_{time}"}),
    ],
)
def test_deaths_among_visits(source, options):
    panel = read_panel(csv(source), terminal="dead", **options)
    assert panel.totals.to_dict() == {"cold": 7}
    assert not panel.exact_times
    assert panel.subjects == ["1", "3"]
    assert panel.endings.to_numpy().tolist() == [["1", 6, True, 5], ["2", 3, True, 7], ["3", 6, False, 8]]


def test_a_code_for_death_leaves_a_visit_s_count_unknown():
    panel = read_panel(csv("id,time,count 1,3,2 1,6,99 2,3,0 2,6,4"), terminal=99, event_times=False)
    assert spans(panel) == [[0, 3, 2]]
    assert panel.endings["time"].tolist() == [6, 6]


def test_visits_beside_a_table_of_subjects():
    visits = "id,time,cold 1,3,2 1,6,1 2,3,0 2,6,3"
    people = "id,exit,dead,age 1,7,1,50 2,6,0,60 3,4,1,70"
    options = {"follow_up": "exit", "terminal": "dead", "counts": ["cold"]}
    panel = read_panel(csv(visits), subjects=csv(people), **options)
    assert panel.endings.to_numpy().tolist() == [["1", 7, True, 50], ["2", 6, False, 60], ["3", 4, True, 70]]
    assert spans(read_panel(csv(visits), subjects=csv(people), absent="zero", **options), "3") == [[0, 4, 0]]
    with pytest.warns(UserWarning, match="Left out 1 subject.*`absent`"):
        read_panel(csv(visits), subjects=csv(people))


def test_endings_follow_the_panel(tmp_path):
    people = PEOPLE.assign(age=(PEOPLE["id"] * 1.5).mask(PEOPLE["id"] == 2))
    panel = read_panel(EVENTS, subjects=people, follow_up="until", terminal="died")
    write_panel(panel, tmp_path / "panel.parquet")
    stored = read_stored_panel(tmp_path / "panel.parquet")
    pd.testing.assert_frame_equal(stored.endings, panel.endings)
    assert (stored.exact_times, stored.grid) == (True, panel.grid)
    result = fit(panel, 0, covariates=["age"], missing="drop")
    for each in (result.panel, result.simulate(0)):
        assert each.exact_times
        assert each.endings["subject"].tolist() == each.subjects == [name for name in panel.subjects if name != "2"]


def test_a_panel_stored_by_a_release_opens(tmp_path):
    panel = read_panel(csv("id,time,count 1,1,0 1,2,3"))
    write_frame(panel.data, tmp_path / "old.parquet", source=panel.source, notes=panel.notes, warnings=())
    assert repr(read_stored_panel(tmp_path / "old.parquet")) == repr(panel)


def test_visits_with_large_counts_are_no_events():
    visits = EVENTS.assign(count=20 + EVENTS["day"] % 7)
    panel = read_panel(visits, subjects=PEOPLE.assign(died=1), follow_up="until", terminal="died")
    assert not panel.exact_times


def test_a_few_events_still_have_exact_times():
    assert read_panel(csv("id,day,status 1,4,1 1,9,0 2,7,0 3,2,1 3,8,0")).exact_times


def test_time_not_at_risk():
    events = "id,day,back 1,0,5 1,20,30 1,30,31 1,50,60 1,55,70 1,90, 2,10,10"
    with pytest.warns(UserWarning) as caught:
        panel = read_panel(
            csv(events), subjects=csv("id,exit,dead 1,100,1 2,80,0 3,80,0"), resume="back", terminal="dead"
        )
    assert spans(panel) == [[5, 20, 2], [31, 50, 2], [70, 90, 1]]
    assert spans(panel, "2") == [[0, 80, 1]]
    assert panel.endings["time"].tolist() == [100, 80, 80]
    messages = " ".join(str(warning.message) for warning in caught)
    assert "1 event that began before the subject was at risk again, as part of the episode before: row 6" in messages
    assert "outlast follow-up: row 7" in messages


def test_an_event_on_the_first_day_is_in_the_first_interval():
    panel = read_panel(csv("id,day,exit,grade 1,0,50,mild 1,0,50,severe 1,30,50,mild 2,,90,"))
    assert panel.data["count"].iloc[0] == 2
    assert panel.totals.tolist() == [3]


@pytest.mark.parametrize(
    "options",
    [
        {"visits": "n{time}", "end": "date{time}"},
        {"visits": "{event}{time}"},
        {"visits": {"n1": "date1", "n2": "date2"}},
    ],
)
def test_a_date_beside_each_count(options):
    text = "id,entry,date1,n1,date2,n2 1,2021-01-01,2021-01-11,2,2021-01-31,0 2,2021-02-01,,,2021-02-08,1"
    panel = read_panel(csv(text), **options)
    assert panel.data[["start", "end", "count"]].to_numpy().tolist() == [[0, 10, 2], [10, 30, 0], [0, 7, 1]]
    assert (panel.covariates, panel.labels) == ([], {"time": "days"})
    with pytest.raises(InputError, match=r"row 3.*'date1' is empty"):
        read_panel(csv(text.replace(",,,", ",,4,")), **options)


def test_a_table_of_subjects_on_another_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "trial.xlsx") as writer:
        EVENTS.to_excel(writer, sheet_name="Events", index=False)
        PEOPLE.to_excel(writer, sheet_name="Patients", index=False)
    panel = read_panel(tmp_path / "trial.xlsx", sheet="Events", subjects="Patients", follow_up="until")
    assert (len(panel.subjects), panel.totals.sum()) == (40, len(EVENTS))


def test_labels_made_of_several_columns(tmp_path, capsys):
    def with_sites(table):
        return table.assign(site=(table["id"] - 1) // 10, id=(table["id"] - 1) % 10)

    panel = read_panel(with_sites(EVENTS), subjects=with_sites(PEOPLE), subject=["site", "id"], follow_up="until")
    assert (len(panel.subjects), panel.subjects[0]) == (40, "0/0")
    both = fit(panel, 0, covariates=["died"], cluster=["site", "arm"])
    whole = LOG.assign(ward=(LOG["id"] - 1) // 10 * 2 + LOG["id"] % 2)
    one = fit(read_panel(whole, follow_up="until"), 0, covariates=["died"], cluster="ward")
    pd.testing.assert_frame_equal(both.summary(), one.summary())
    assert "in 8 clusters by site and arm" in repr(both)

    with_sites(LOG).to_csv(tmp_path / "log.csv", index=False)
    LOG.to_csv(tmp_path / "ids.csv", index=False)
    assert main(["check", str(tmp_path / "log.csv"), "--subject", "site", "id", "--follow-up", "until"]) == 0
    assert main(["check", "--subject", "id", str(tmp_path / "ids.csv"), "--follow-up", "until"]) == 0
    assert capsys.readouterr().out.count("40 subjects") == 2


@pytest.mark.parametrize("clinics", [["1.1", "1.10", "1.2", "1.20"], [10**17 + number for number in range(4)]])
def test_clusters_are_labels(clinics, tmp_path):
    log = LOG.assign(clinic=np.array(clinics)[LOG["id"] % 4])
    write_panel(read_panel(log, follow_up="until"), tmp_path / "panel.parquet")
    assert "in 4 clusters" in repr(fit(read_stored_panel(tmp_path / "panel.parquet"), 0, cluster="clinic"))


def test_subjects_as_their_own_clusters_and_bands_as_levels():
    rows = STATUS.assign(status=STATUS["status"] % 2, prior=np.where(STATUS["id"] % 3, "1", ">=2"))
    clustered = fit(rows, 0, covariates=["prior"], cluster="id").summary()
    pd.testing.assert_frame_equal(clustered, fit(rows, 0, covariates=["prior"]).summary())
    assert "prior:>=2[status]" in clustered.index


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (EVENTS, {"subjects": PEOPLE.iloc[:20]}, "'id' has '2.', which is not in The table of subjects"),
        (EVENTS, {"subjects": pd.concat([PEOPLE, PEOPLE.head(1)])}, "row 41.*on an earlier row too"),
        (
            EVENTS,
            {"subjects": PEOPLE.assign(until=PEOPLE["until"].mask(PEOPLE["id"] == 3)), "follow_up": "until"},
            "row 3 of the table of subjects, subject '3': column 'until' is empty",
        ),
        (EVENTS, {"subjects": PEOPLE.assign(until=100), "follow_up": "until"}, "comes before the row's event"),
        (
            EVENTS.assign(back=3),
            {"subjects": PEOPLE, "follow_up": "until", "resume": "back"},
            "not the episode's length",
        ),
        (
            EVENTS.assign(start=EVENTS["day"] - 1),
            {"subjects": PEOPLE, "follow_up": "until"},
            "onset and the end of an episode",
        ),
        (STATUS, {}, "set `terminal` to 2"),
        (STATUS, {"count": "status", "event_times": True}, "set `terminal` to 2"),
        (STATUS, {"terminal": 3}, "no column, event type or status code.*'0', '1', '2'"),
        (STATUS.assign(state=STATUS["status"], status=STATUS["status"] % 2), {"terminal": "state"}, "as 'state=VALUE'"),
        (csv("id,time,count,dead 1,1,0,1 1,2,3,0"), {"terminal": "dead"}, "row 3.*events after the subject's death"),
        (STATUS.assign(day=dates(STATUS["day"])), {"gap_times": True, "terminal": 2}, "holds dates"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_is_refused(source, options, words):
    with pytest.raises(InputError, match=words):
        read_panel(source, **options)
