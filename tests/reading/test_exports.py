"""One simulated study, exported with rows and columns that are no observations."""

import warnings

import numpy as np
import pandas as pd
import pytest

from paneldpd import InputError, read_panel


def visits(seed=0, means=(2, 0.8)):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.repeat(np.arange(101, 161), 4), "week": np.tile([4, 8, 12, 16], 60)})
    frailty = rng.gamma(2, 0.5, 60).repeat(4)
    return rows.assign(cold=rng.poisson(means[0] * frailty), flu=rng.poisson(means[1] * frailty))


def claims():
    rng = np.random.default_rng(0)
    members = pd.DataFrame({"id": range(1, 61), "follow_up": rng.integers(300, 365, 60)})
    events = pd.DataFrame({"id": rng.integers(1, 61, 150), "day": rng.integers(5, 290, 150)})
    return events.assign(claim=[f"C{number}" for number in range(150)]), members


def quietly(source, **options):
    with warnings.catch_warnings(action="error"):
        return read_panel(source, **options)


@pytest.mark.parametrize("seed", range(8))
def test_counts_that_are_empty_together_do_not_mark_each_other(seed):
    data = visits(seed, (0.6, 0.3)).astype(float)
    data.loc[data.sample(24, random_state=seed).index, ["cold", "flu"]] = np.nan
    assert read_panel(data).totals.tolist() == data[["cold", "flu"]].sum().tolist()


@pytest.mark.parametrize(("column", "kept", "mark"), [("status", "Completed", "No show"), ("CEOCCUR", "Y", "N")])
def test_a_listing_s_rows_that_did_not_take_place_are_named(column, kept, mark):
    events, members = claims()
    events[column] = np.where(events.index % 6, kept, mark)
    with pytest.warns(UserWarning, match=f"`exclude` to '{column}={mark}'"):
        read_panel(events, subjects=members)
    assert quietly(events, subjects=members, exclude=[f"{column}={mark}"]).totals.item() == 125


def test_a_missed_dose_is_no_missed_visit():
    data = visits()
    quietly(data.assign(adherence=np.where(data.index % 7, "Took all", "Missed doses")))


@pytest.mark.parametrize(("columns", "delay"), [({"count": 1}, 0), ({}, 1), ({"paid": np.arange(300) * 1.37}, 0)])
def test_the_lines_of_a_claim_are_named_with_their_id(columns, delay):
    events, members = claims()
    lines = pd.concat([events, events.assign(day=events["day"] + delay)], ignore_index=True).assign(**columns)
    with pytest.warns(UserWarning, match="set `event_id` to 'claim'"):
        read_panel(lines, subjects=members)
    assert read_panel(lines, subjects=members, event_id="claim").totals.item() == 150


def test_a_row_of_means_is_named_in_any_language():
    data = visits()
    means = data.groupby("week", as_index=False).mean().round().assign(id="Mittelwert")
    with pytest.warns(UserWarning, match="`exclude` to 'id=Mittelwert'"):
        read_panel(pd.concat([means, data], ignore_index=True))


def test_a_visit_s_type_is_not_taken_for_event_types():
    data = visits().drop(columns="flu").rename(columns={"cold": "count"})
    data["type"] = np.where(data.index % 3, "clinic", "phone")
    with pytest.raises(InputError, match="event types or a covariate"):
        read_panel(data)
    assert len(quietly(data, covariates=["type"]).events) == 1


def test_a_column_of_totals_is_no_visit():
    wide = visits().pivot(index="id", columns="week", values="cold")
    wide = wide.assign(**{"99": wide.sum(axis=1)}).add_prefix("cold_").reset_index()
    with pytest.warns(UserWarning, match="'cold_99', which is the sum"):
        assert read_panel(wide, visits="{event}_{time}").totals.item() == visits()["cold"].sum()


def test_a_baseline_record_is_no_interval():
    data = visits().assign(ADY=lambda rows: 7 * rows["week"] + rows["id"] % 3, ABLFL="")
    both = pd.concat([data.groupby("id").head(1).assign(ADY=1, ABLFL="Y"), data], ignore_index=True)
    adam = both[["id", "ADY", "ABLFL", "cold"]].rename(columns={"id": "USUBJID", "cold": "AVAL"})
    with pytest.warns(UserWarning, match="marks as baseline.*`baseline_counts`"):
        assert read_panel(adam).data["end"].iloc[0] == data["ADY"].iloc[0] - 1
    assert read_panel(adam, baseline_counts=True).totals.item() == data["cold"].sum()


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["0th week", "2nd week", "4th week"], {}),
        (["10. siječnja 2022.", "12. siječnja 2022.", "4. veljače 2022."], {}),
        (
            ["Thu Mar 24 09:00:00 CET 2022", "Sat Mar 26 09:00:00 CET 2022", "Mon Mar 28 09:00:00 CEST 2022"],
            {"date_format": "%a %b %d %H:%M:%S %Z %Y"},
        ),
    ],
)
def test_times_as_they_are_written(times, options):
    data = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "time": times * 2, "count": [None, 1, 0, None, 2, 1]})
    assert read_panel(data, **options).data["end"].iloc[0] == 2
