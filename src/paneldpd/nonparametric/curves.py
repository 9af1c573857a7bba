"""The nonparametric mean cumulative function, and a test that groups share one.

Standard errors are from the sandwich, as in Lawless and Nadeau (1995). On a common schedule the curve is the plain
cumulative mean. With a terminal event it is the marginal mean.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, quoted
from paneldpd.estimation.intervals import require_level
from paneldpd.nonparametric.group_tests import compare_marginal_means, compare_means
from paneldpd.nonparametric.marginal_mean import Curve, MarginalMean
from paneldpd.nonparametric.rates import Rates, rates_of
from paneldpd.nonparametric.sample import Counts, Deviations, Sample, Source, read_sample
from paneldpd.options import MARGINAL, Options, as_list

Columns = dict[str, Array | str]


def mean_curve(
    panel: Source,
    by: str | None = None,
    *,
    level: float = 0.95,
    exposure: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing: str = "error",
    strata: str | None = None,
    frequency: str | None = None,
    start: float | None = None,
) -> pd.DataFrame:
    """The nonparametric mean cumulative function (Lawless and Nadeau, 1995), with pointwise bands.

    It is the expected count from the window's start to each time. Visits may differ, have gaps and begin late, as long
    as observation is non-informative. No count is down-weighted. For a panel read with `terminal` it is the marginal
    mean, in which the dead have no more events.

    Parameters
    ----------
    panel : Panel, path or table
        From `read_panel`, or anything that it reads without options.
    by : str, optional
        A column of groups, each of which gets a curve.
    level : float
        The confidence level.
    exposure, cluster, weights, missing, strata, frequency
        As in `fit`.
    start : float, optional
        Begin at this time, with those who are then alive. An interval that begins before it is left out.

    Returns
    -------
    DataFrame
        A row for each event type, group and time: the `mean`, `se`, `lower`, `upper` and the number `at_risk`. With a
        terminal event, also the `deaths` so far, the `survival`, the mean `time_alive`, and the `rate_while_alive`.

    Examples
    --------
    >>> from importlib.resources import files
    >>> import paneldpd
    >>> seizures = files("paneldpd") / "epilepsy.csv"
    >>> paneldpd.mean_curve(seizures, by="progabide").query("time == 8").round(1)
         event  progabide  time  mean   se  lower  upper  at_risk
    4  seizure          0   8.0  34.4  6.6   22.8   51.9       28
    9  seizure          1   8.0  31.8  9.7   14.0   72.6       31
    """
    require_level(level)
    options = Options(
        covariates=as_list(by),
        exposure=exposure,
        cluster=cluster,
        weights=weights,
        missing=missing,
        strata=strata,
        frequency=frequency,
    )
    sample = read_sample(panel, options, start)
    curve_of = _curve if sample.survival is None else _marginal_curve
    frames = []
    for event, counts in sample.counts_by_event.items():
        for code in np.unique(counts.group):
            curve = curve_of(sample, counts.select(counts.group == code), level)
            keys: dict[str, object] = {"event": event}
            if by in keys or by in curve:  # That name is taken.
                keys["group"] = sample.groups[code]
            elif by is not None:
                keys[by] = sample.groups[code]
            frames.append(pd.DataFrame({**keys, **curve}))
    return pd.concat(frames, ignore_index=True)


def compare_groups(
    panel: Source,
    by: str,
    *,
    exposure: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing: str = "error",
    strata: str | None = None,
    frequency: str | None = None,
    start: float | None = None,
) -> pd.DataFrame:
    """For each event type, a test that the groups have one mean function.

    Each count is set against the pooled curve over the same interval, so the groups' visits may differ. For a panel
    read with `terminal` it compares the marginal means.

    Parameters
    ----------
    panel : Panel, path or table
        From `read_panel`, or anything that it reads without options.
    by : str
        The column of groups.
    exposure, cluster, weights, missing, strata, frequency
        As in `fit`.
    start : float, optional
        Begin at this time, with those who are then alive. An interval that begins before it is left out.

    Returns
    -------
    DataFrame
        By event type. `statistic` and `df` belong to the test of the groups' levels, and `p_value` also allows for
        curves that cross. With a terminal event, `deaths_p_value` is the log-rank test's.

    Examples
    --------
    >>> from importlib.resources import files
    >>> import paneldpd
    >>> seizures = files("paneldpd") / "epilepsy.csv"
    >>> paneldpd.compare_groups(seizures, "progabide").round(2)
             statistic  df  p_value
    event
    seizure       0.05   1      1.0
    """
    options = Options(
        covariates=as_list(by),
        exposure=exposure,
        cluster=cluster,
        weights=weights,
        missing=missing,
        strata=strata,
        frequency=frequency,
    )
    sample = read_sample(panel, options, start)
    if len(sample.groups) < 2:
        raise InputError(f"by is {quoted(by)}, but it must name a column with at least two groups.")
    test = compare_means if sample.survival is None else compare_marginal_means
    rows = [test(sample, counts) for counts in sample.counts_by_event.values()]
    return pd.DataFrame(rows, index=pd.Index(list(sample.counts_by_event), name="event"))


def _curve(sample: Sample, counts: Counts, level: float) -> Columns:
    """The columns of `mean_curve` for one event type and group."""
    rates = rates_of(counts, sample.origin, len(sample.unit))
    _warn_of_gaps(rates)
    widths = np.diff(rates.knots)
    shown = np.isin(
        rates.knots[1:], np.append(counts.start, counts.end)
    )  # The finer pieces at the start are too rough.
    times = rates.knots[1:][shown]
    means = np.cumsum(rates.rates * widths)[shown]
    influence = np.cumsum(rates.influence * widths[:, None], axis=0)[shown]
    return _mean_columns(sample, counts, times, Curve(means, influence), counts.subject, level)


def _marginal_curve(sample: Sample, counts: Counts, level: float) -> Columns:
    group = MarginalMean(sample, counts, counts.group[0])
    _warn_of_gaps(group.rates)
    times = group.times
    if not len(sample.grid):
        times = np.union1d(times, np.intersect1d(group.rates.knots, counts.end))
    mean = group.mean(times[1:])
    columns = _mean_columns(sample, counts, times[1:], mean, group.members, level)

    survival = group.survival
    columns["deaths"] = np.searchsorted(np.sort(survival.exit[survival.died]), times, side="right")
    columns["survival"] = survival.curve(times)
    alive = group.time_alive(times[1:])
    for name, curve, at_origin in (("time_alive", alive, 0.0), ("rate_while_alive", mean.over(alive), np.nan)):
        deviations = sample.deviations(curve.influence, group.members)
        columns[name] = np.append(at_origin, curve.values)
        for part, values in _bands(curve.values, deviations, level).items():
            columns[f"{name}_{part}"] = np.append(at_origin, values)
    columns["time_alive_upper"] = np.minimum(columns["time_alive_upper"], times - sample.origin)
    return {**columns, "estimand": MARGINAL}


def _mean_columns(sample: Sample, counts: Counts, times: Array, mean: Curve, members: Array, level: float) -> Columns:
    """With a first row for the origin."""
    bands = _bands(mean.values, sample.deviations(mean.influence, members), level)
    no_events_yet = mean.values < 1e-7 * max(mean.values[-1], 1e-300)
    bands["lower"][no_events_yet] = 0
    bands["upper"][no_events_yet] = _upper_limit_of_zero(counts, times[no_events_yet], sample.origin, level)

    columns: Columns = {"time": np.append(sample.origin, times)}
    for name, values in {"mean": np.where(no_events_yet, 0.0, mean.values), **bands}.items():
        columns[name] = np.append(0.0, values)
    columns["at_risk"] = counts.at_risk(np.append(sample.origin, times))
    return columns


def _bands(values: Array, deviations: Deviations, level: float) -> dict[str, Array]:
    """Symmetric on the log scale, with degrees of freedom in the manner of Satterthwaite (1946).

    Those are few if a few units rule the variance.
    """
    variance = (deviations.values**2).sum(axis=1)
    se = np.sqrt(variance)
    if deviations.degrees_of_freedom < 1:
        return {name: np.full(len(se), np.nan) for name in ("se", "lower", "upper")}
    with np.errstate(all="ignore"):
        degrees_of_freedom = 3 * variance**2 / (deviations.values**4).sum(axis=1)
        degrees_of_freedom = np.nan_to_num(degrees_of_freedom, nan=1).clip(1, deviations.degrees_of_freedom)
        factor = np.exp(stdtrit(degrees_of_freedom, (1 + level) / 2) * se / values)
        return {"se": se, "lower": values / factor, "upper": values * factor}


def _warn_of_gaps(rates: Rates) -> None:
    if rates.observed.all():
        return
    gap = rates.observed.argmin()
    warnings.warn(
        f"No one in a group was observed from {rates.knots[gap]:g} to {rates.knots[gap + 1]:g}, so its curve leaves "
        "out the events of that time.",
        stacklevel=4,
    )


def _upper_limit_of_zero(counts: Counts, times: Array, origin: float, level: float) -> Array:
    """The exact upper limit for a Poisson count of 0, as a cumulative mean at each time."""
    time_at_risk = np.clip(times[:, None], counts.start, counts.end) - counts.start
    with np.errstate(divide="ignore"):
        return -np.log((1 - level) / 2) * (times - origin) / (time_at_risk @ counts.exposure)
