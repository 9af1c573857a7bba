"""Time to the first event: its cumulative incidence with death as a competing risk, and Cox's hazard ratios."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from paneldpd.core.arrays import Array
from paneldpd.design.covariates import DROP_ADVICE, report
from paneldpd.design.deaths import with_pauses
from paneldpd.design.sample import analysed_rows, one_per_subject, subject_clusters
from paneldpd.errors import InputError, listing, quoted
from paneldpd.estimation.intervals import require_level
from paneldpd.nonparametric.sample import Source, group_codes
from paneldpd.options import Options, as_list
from paneldpd.panel import Panel
from paneldpd.reading.reader import read_panel
from paneldpd.reading.table import as_text

HAZARD_RATIO = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
_CENSORED = 0
_EVENT = 1
_DEATH = 2
_LARGEST_ERROR = 20  # Of a log hazard ratio. A larger one is of an estimate that runs off to infinity.


@np.errstate(all="ignore")
def first_event(
    source: Source,
    by: str | None = None,
    *,
    covariates: Sequence[str] | None = (),
    reference: Mapping[str, Any] | None = None,
    cluster: str | Sequence[str] | None = None,
    missing: str = "error",
    frequency: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Time to first event: the probability of one by each time, and the groups' hazard ratios.

    The curve is Aalen and Johansen's cumulative incidence, in which death is a competing risk. With no deaths it is 1
    less Kaplan and Meier's curve. The hazard ratios are Cox's, among those alive, with Efron's method for ties. Time
    runs from each subject's entry.

    Parameters
    ----------
    source : Panel, path or table
        Events at exact times. Counts between visits do not say when the first came, and are refused.
    by : str, optional
        A column of groups, each of which gets a curve and a hazard ratio.
    covariates : list of str
        Further columns for which the hazard ratios are adjusted, with their values at entry.
    reference : mapping, optional
        {column: level}. It sets the reference group, and makes a numeric column categorical.
    cluster, missing, frequency
        As in `fit`. With clusters the hazard ratios have sandwich errors, and otherwise the model's.
    level : float
        The confidence level.

    Returns
    -------
    DataFrame
        A row for each event type, group and `time`: the `probability` with its `se`, `lower` and `upper`, the number
        `at_risk`, and the first `events` so far. Each row of a group but the reference repeats its `hazard_ratio`,
        `hazard_ratio_lower`, `hazard_ratio_upper` and Wald's `p_value`.

    Examples
    --------
    >>> from importlib.resources import files
    >>> import paneldpd
    >>> trial = files("paneldpd") / "simulated_trial"
    >>> dates = {"origin": "RANDDT", "end": "ASTDT", "follow_up": "EOSDT", "terminal": "DTHFL"}
    >>> panel = paneldpd.read_panel(trial / "adexac.csv", subjects=trial / "adsl.csv", **dates)
    >>> curves = paneldpd.first_event(panel, "TRT01P", reference={"TRT01P": "Placebo"})
    >>> curves.groupby("TRT01P").last()[["events", "hazard_ratio", "p_value"]].round(2)
               events  hazard_ratio  p_value
    TRT01P
    High dose     144          0.88     0.29
    Low dose      157          0.95     0.66
    Placebo       154           NaN      NaN
    """
    require_level(level)
    options = Options(
        covariates=[*as_list(by), *as_list(covariates)], cluster=cluster, missing=missing, frequency=frequency
    )
    panel = source
    if not isinstance(panel, Panel):
        panel = read_for_first_event(panel, covariates=options.columns)
    require_exact_times(panel)
    panel, messages = analysed_rows(panel, options)
    panel, _ = with_pauses(panel)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    references = {panel.column(name, "`reference`").name: value for name, value in (reference or {}).items()}
    group, groups = _subject_groups(panel, by, references)
    others = [panel.column(name, "a covariate") for name in as_list(covariates)]
    columns = [np.eye(len(groups))[group, 1:], *(_at_entry(panel, column, references) for column in others)]
    clusters = subject_clusters(panel, options.cluster)

    frames = []
    for event in panel.totals.index[panel.totals > 0]:
        time, status = _outcomes(panel, event)
        curves = [_curve(time[group == code], status[group == code], level) for code in range(len(groups))]
        table = pd.concat(curves, keys=range(len(groups))).droplevel(1)
        if len(groups) > 1:
            ratios = _hazard_ratios(time, status == _EVENT, np.hstack(columns), clusters, len(groups), level)
            table = table.join(ratios)
        if by is not None:
            table.insert(0, "group" if by in (*table, "event") else by, [groups[code] for code in table.index])
        table.insert(0, "event", event)
        frames.append(table)
    return pd.concat(frames, ignore_index=True)


def at_times(curves: pd.DataFrame, keys: list[str], times: Array) -> pd.DataFrame:
    """The curves of `first_event`, which the columns `keys` tell apart, at those of these times that they reach."""
    frames = []
    for _, rows in curves.groupby(keys, sort=False):
        reached = times[times <= rows["time"].max()]
        at_risk = rows["at_risk"].to_numpy()[np.searchsorted(rows["time"], reached)]
        frames.append(
            rows.iloc[np.searchsorted(rows["time"], reached, "right") - 1].assign(time=reached, at_risk=at_risk)
        )
    return pd.concat(frames, ignore_index=True)


def read_for_first_event(source: Any, **options: Any) -> Panel:
    """A row for each subject, with a status of 0 or 1, is a time to an event, though it could pass for one visit."""
    panel = read_panel(source, **options)
    data = panel.data
    if "event_times" in options or panel.exact_times or data["count"].max() > 1 or panel.visits > len(panel.subjects):
        return panel
    return read_panel(source, **options, event_times=True) if data["end"].nunique() > 1 else panel


def require_exact_times(panel: Panel) -> None:
    if not panel.first_times:
        raise InputError(
            f"{panel.source} has counts between visits, which do not say when a first event came. Taking the visit "
            "for its time would make the curve late, and bias the hazard ratio wherever the groups' visits differ. "
            "Give a row for each event, with its time or date. If the rows are that already, set `event_times`."
        )


def _subject_groups(panel: Panel, by: str | None, references: Mapping[Any, Any]) -> tuple[Array, list[object]]:
    """Each subject's, with the reference first."""
    codes, groups = group_codes(panel, by)
    if by is None:
        return np.zeros(len(panel.subjects), int), groups
    column = panel.column(by, "`by`")
    codes = one_per_subject(panel, column, codes, remedy="A subject belongs to one group. Use its value at entry.")
    reference = as_text(references.get(column.name, groups[0]))
    if reference not in map(as_text, groups):
        raise InputError(
            f"{quoted(by)} has no level {quoted(reference)} to be the reference. It has {listing(groups)}."
        )
    order = np.argsort([as_text(group) != reference for group in groups], kind="stable")
    return np.argsort(order)[codes], [groups[code] for code in order]


def _at_entry(panel: Panel, column: pd.Series, references: Mapping[Any, Any]) -> Array:
    """A number as it is, and a factor as its levels' indicators (subjects, columns)."""
    report(panel, [(column, column.isna(), "", f"Every subject needs a value.{DROP_ADVICE}")])
    values = column.groupby(panel.data["subject"].array).first()
    if column.dtype == "category" or column.name in references:
        return pd.get_dummies(values.astype(str), drop_first=True).to_numpy(float)
    return (values.to_numpy(float)[:, None] - values.mean()) / (values.std() or 1)


def _outcomes(panel: Panel, event: str) -> tuple[Array, Array]:
    """Each subject's time from entry to its first event, death or censoring, and which of these it was."""
    subjects = panel.data.groupby("subject").agg(entry=("start", "min"), time=("end", "max")).set_axis(panel.subjects)
    died = np.zeros(len(subjects), bool)
    if panel.endings is not None:
        endings = panel.endings.set_index(panel.endings["subject"].astype(str)).loc[panel.subjects]
        subjects["time"] = endings["time"]
        died = endings["died"].to_numpy()
    first = pd.Series(panel.first_times[event], dtype=float).reindex(subjects.index)
    time = (first.fillna(subjects["time"]) - subjects["entry"]).clip(lower=0)
    return time.to_numpy(), np.select([first.notna(), died], [_EVENT, _DEATH], _CENSORED)


def _curve(time: Array, status: Array, level: float) -> pd.DataFrame:
    """At 0 and at each time at which someone leaves the risk set. The band is on the scale of log(−log(1 − F))."""
    from statsmodels.duration.survfunc import CumIncidenceRight  # Slow to import, and a fit does without.

    times = np.unique(np.append(time, 0))
    probability = np.zeros(len(times))
    se = np.zeros(len(times))
    if (status == _EVENT).any():
        incidence = CumIncidenceRight(time, status)
        steps = np.searchsorted(incidence.times, times, side="right")
        probability = np.append(0, incidence.cinc[0])[steps].clip(max=1)
        se = pd.Series([0, *incidence.cinc_se[0]]).ffill().to_numpy()[steps]  # It has none once no one is left.
    log_free = np.log1p(-probability)
    factor = np.exp(ndtri((1 + level) / 2) * se / ((probability - 1) * log_free))
    lower, upper = np.where(probability > 0, -np.expm1([log_free / factor, log_free * factor]), 0)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    events = np.searchsorted(np.sort(time[status == _EVENT]), times, side="right")
    columns = {"probability": probability, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame({"time": times, **columns, "at_risk": at_risk, "events": events})


def _hazard_ratios(
    time: Array, has_event: Array, columns: Array, clusters: Array | None, groups: int, level: float
) -> pd.DataFrame:
    """By the group's number, from 1. The groups' indicators lead the `columns`."""
    from statsmodels.duration.hazard_regression import PHReg

    if np.linalg.matrix_rank(columns - columns.mean(axis=0)) < columns.shape[1]:
        raise InputError("At entry the groups and the covariates are collinear, or one is constant. Leave one out.")
    # Those who leave before any event tell nothing, and PHReg would give them scores of NaN.
    kept = time >= time[has_event].min()
    estimates = se = np.full(groups - 1, np.nan)
    with warnings.catch_warnings(action="ignore"), suppress(np.linalg.LinAlgError):
        model = PHReg(time[kept], columns[kept], has_event[kept], ties="efron")
        cox = model.fit(groups=None if clusters is None else clusters[kept])
        estimates = cox.params[: groups - 1]
        se = cox.bse[: groups - 1]
    is_finite = (se < _LARGEST_ERROR) & (np.abs(estimates) < _LARGEST_ERROR / 2)
    if not is_finite.all():
        warnings.warn(
            "A hazard ratio has no finite estimate, as when a group has no events, and is empty.", stacklevel=4
        )
    estimates = np.where(is_finite, estimates, np.nan)
    limits = np.exp(estimates[:, None] + np.outer(se, [0, -1, 1]) * ndtri((1 + level) / 2))
    return pd.DataFrame(limits, range(1, groups), HAZARD_RATIO).assign(p_value=2 * ndtr(-np.abs(estimates / se)))
