"""The data by group, with no model: a paper's first table, the numbers at risk, and the deaths."""

from typing import Any

import numpy as np
import pandas as pd

from paneldpd.design.deaths import subject_rows
from paneldpd.design.specification import Specification
from paneldpd.labels import rounded
from paneldpd.nonparametric.curves import compare_groups, mean_curve
from paneldpd.nonparametric.marginal_mean import round_times
from paneldpd.nonparametric.sample import group_codes
from paneldpd.panel import Panel
from paneldpd.reports.content.cells import intervals, numbers, without_lone_event
from paneldpd.reports.names import Names
from paneldpd.trials.dropout import left_early

_MOST_GROUPS = 6
_TIMES_AT_RISK = 5
STILL_FOLLOWED = 0.1  # Curves are tabled at the last round time at which each group has this share at risk.
_EVERYONE = "all"


def usual_groups(spec: Specification) -> str | None:
    """The first covariate that has few values, and one for each subject."""
    data = spec.observed.data
    for name in spec.covariates:
        if data[name].nunique() <= _MOST_GROUPS and name not in (*spec.paths.individual, *spec.paths.periods):
            return name
    return None


def group_name(by: str | None, level: object) -> str:
    """As the files have it."""
    return _EVERYONE if by is None else f"{by} = {level}"


def by_group(spec: Specification, by: str | None, until: float | str | None) -> pd.DataFrame:
    """Unweighted, and with nothing down-weighted. Exact times have no visits."""
    panel = spec.observed
    codes, levels = group_codes(panel, by)
    data = panel.data
    cells = data.iloc[:, :5].assign(group=codes, time=data["end"] - data["start"])
    subjects = cells.groupby(["event", "group", "subject"]).agg(
        visits=("end", "size"), time=("time", "sum"), events=("count", "sum")
    )
    subjects["has_events"] = subjects["events"] > 0
    table = subjects.groupby(["event", "group"]).agg(
        subjects=("visits", "size"),
        events=("events", "sum"),
        subjects_with_events=("has_events", "sum"),
        visits=("visits", "sum"),
        median_follow_up=("time", "median"),
        time=("time", "sum"),
    )
    table["events_per_unit_time"] = table["events"] / table["time"]
    table["time_at_risk"] = table.pop("time")
    if panel.exact_times:
        table["visits"] = np.nan
    leavers = left_early(spec, until)
    if leavers is not None:
        is_leaver = pd.Series(subjects.index.isin(leavers, level="subject"), subjects.index)
        table["discontinued"] = is_leaver.groupby(["event", "group"]).sum()
    table = table.reset_index()
    table = table.assign(group=[group_name(by, levels[code]) for code in table["group"]])
    if panel.endings is not None:
        everyone = subject_rows(panel, spec.options, drop_incomplete=True)
        codes, levels = group_codes(everyone, by)
        deaths = everyone.data["count"].groupby([np.array([group_name(by, level) for level in levels])[codes]]).sum()
        table["deaths"] = deaths.reindex(table["group"], fill_value=0).to_numpy()
    return table.astype({"event": str})


def data_table(groups: pd.DataFrame, names: Names, group_words: dict[str, str]) -> pd.DataFrame:
    """`by_group` as text."""
    groups = in_order(groups, group_words)
    counted = {
        "subjects": names.subjects[:1].upper() + names.subjects[1:],
        "discontinued": "Discontinued",
        "deaths": "Died",
        "subjects_with_events": "With events",
        "events": "Events",
    }
    person_time, unit = names.person_time
    columns = {
        "Group": groups["group"].map(group_words),
        "Event type": groups["event"],
        **{heading: groups[name].map("{:,}".format) for name, heading in counted.items() if name in groups},
        person_time: (groups["time_at_risk"] / unit).map(rounded),
        names.in_time_units("Median time at risk"): groups["median_follow_up"].map(rounded),
        f"Events {names.per_time_alone}": numbers(groups["events_per_unit_time"] * names.rate_scale),
    }
    return without_lone_event(columns, names)


def in_order(table: pd.DataFrame, group_words: dict[str, str]) -> pd.DataFrame:
    """Within each event type, with the groups as `group_words` has them."""
    place = table["group"].map({group: place for place, group in enumerate(group_words)})
    return table.iloc[np.lexsort((place, pd.factorize(table["event"])[0]))]


def numbers_at_risk(panel: Panel, by: str | None) -> pd.DataFrame:
    """At a few round times, under the names that `group_curves` gives the groups."""
    codes, levels = group_codes(panel, by)
    data = panel.data
    first = data["start"].min()
    times = np.append(first, round_times(first, data["end"].max(), most=_TIMES_AT_RISK))
    rows = []
    for (event, code), cells in data.groupby([data["event"], codes], observed=True):
        group = "" if by is None else group_name(by, levels[code])
        rows.append((event, group, first, (cells["start"] == first).sum()))
        rows += [(event, group, time, ((cells["start"] < time) & (time <= cells["end"])).sum()) for time in times[1:]]
    return pd.DataFrame(rows, columns=["event", "group", "time", "at_risk"])


def equal_curves(spec: Specification, by: str | None) -> pd.DataFrame | None:
    panel = spec.observed
    if by is None or panel.data[by].nunique() < 2:
        return None
    if panel.data.groupby("subject")[by].nunique().max() > 1:  # Such groups have no marginal mean.
        panel = panel.with_endings(None)
    return compare_groups(panel, by, **_design(spec)).reset_index()


def marginal_curves(spec: Specification, by: str | None) -> pd.DataFrame:
    """`mean_curve` with a terminal event, with each group's name in the column `group`."""
    panel = spec.observed
    if by is not None and panel.data.groupby("subject")[by].nunique().max() > 1:
        by = None
    curves = mean_curve(panel, by, **_design(spec))
    if by is None:
        curves.insert(1, "group", _EVERYONE)
        return curves
    levels = curves.pop(curves.columns[1])
    curves.insert(1, "group", [group_name(by, level) for level in levels])
    return curves


def at_one_time(curves: pd.DataFrame, time: float | None) -> pd.DataFrame:
    """The rows of `marginal_curves` at the last time, up to `time`, that all the groups have."""
    series = curves.groupby(["event", "group"], sort=False)
    is_shared = curves.groupby("time")["group"].transform("size") == series.ngroups
    candidates = curves[is_shared]
    if time is None:
        share_at_risk = (curves["at_risk"] / series["at_risk"].transform("max")).groupby(curves["time"]).min()
        time = share_at_risk.index[share_at_risk >= STILL_FOLLOWED].max()
        round_ones = candidates[candidates["time"].isin(round_times(curves["time"].min(), curves["time"].max(), 10))]
        if (round_ones["time"] <= time).any():
            candidates = round_ones
    return curves[curves["time"] == candidates.loc[candidates["time"] <= time, "time"].max()]


def deaths_table(rows: pd.DataFrame, names: Names, group_words: dict[str, str]) -> pd.DataFrame:
    """`at_one_time` as text."""
    rows = in_order(rows, group_words)
    alive = rows[["time_alive", "time_alive_lower", "time_alive_upper"]].clip(upper=rows["time"].iloc[0])
    rates = rows[["rate_while_alive", "rate_while_alive_lower", "rate_while_alive_upper"]]
    columns = {
        "Group": rows["group"].map(group_words),
        "Event type": rows["event"],
        "Deaths by then": rows["deaths"].map("{:,}".format),
        names.in_time_units("Mean time alive"): intervals(alive),
        "Marginal mean of events": intervals(rows[["mean", "lower", "upper"]]),
        f"Events {names.per_time} alive": intervals(rates * names.rate_scale),
    }
    return without_lone_event(columns, names)


def _design(spec: Specification) -> dict[str, Any]:
    return {name: getattr(spec.options, name) for name in ("exposure", "cluster", "weights", "strata")}
