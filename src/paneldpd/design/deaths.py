"""A panel's terminal events as survival data, and the rows that the marginal estimand and the joint model add."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, run_starts
from paneldpd.core.model.after_death import AfterDeath, CensoringGroup, Placed, Spans
from paneldpd.core.model.survival import Survival
from paneldpd.core.uncertainty.residuals import hotelling_test
from paneldpd.design.covariates import DROP_ADVICE, FEW_VALUES
from paneldpd.design.sample import subject_weights
from paneldpd.design.terms import Terms
from paneldpd.errors import InputError, listing
from paneldpd.options import Options
from paneldpd.panel import Panel

_MOST_PIECES = 30  # Into which the time after a death is cut.
_CENSORING_DIFFERS = 0.05
_LEAST_GROUP = 20  # Subjects. In smaller groups the estimated weights would be mostly noise.
_TINY_RISK_SET = 10  # One death among fewer takes over a tenth off the survival.


class Extended(NamedTuple):
    """A panel with rows of no events after each death."""

    panel: Panel
    log_weights: Array  # (rows,) 0 for those that were observed
    after_death: AfterDeath
    censoring_by: list[str]  # The covariates within whose groups the censoring is estimated.
    notes: list[str]


def subject_rows(panel: Panel, options: Options, drop_incomplete: bool = False) -> Panel:
    """A row for each subject, from its entry to its death or censoring, with the count 1 for a death.

    The panel's subjects come first, and then those who died before any count.
    """
    assert panel.endings is not None
    data = panel.data
    endings = panel.endings.set_index(panel.endings["subject"].astype(str))
    first = run_starts(data["subject"].cat.codes.to_numpy())
    entry = np.minimum.reduceat(data["start"].to_numpy(), first)
    counted = endings.loc[panel.subjects]
    rows = data.iloc[first].assign(start=entry, end=counted["time"].to_numpy(), count=counted["died"].to_numpy(int))

    uncounted = endings[endings["died"] & ~endings.index.isin(panel.subjects) & (endings["time"] > entry.min())]
    uncounted = _usable(uncounted, panel, options, drop_incomplete)
    if uncounted.empty:
        return replace(panel, data=rows)
    added = uncounted[panel.covariates].assign(event=panel.events[0], start=entry.min(), end=uncounted["time"], count=1)
    added = added.astype({"event": data["event"].dtype})
    added.index = data.index.max() + 1 + np.arange(len(added))
    labels = [*panel.subjects, *uncounted.index]
    rows = pd.concat([rows, added]).assign(subject=pd.Categorical(labels, labels))
    return replace(panel, data=rows)


def survival_of(subjects: Panel, weights: Array | None) -> Survival:
    """From `subject_rows`."""
    rows = subjects.data
    if weights is None:
        weights = np.ones(len(rows))
    return Survival(rows["start"].to_numpy(), rows["end"].to_numpy(), rows["count"].to_numpy() > 0, weights)


def early_deaths(survival: Survival, where: str = "") -> list[str]:
    """A warning, if a death among the few who had entered by then lowers the survival of all who enter later."""
    entries = np.sort(survival.entry)
    entered = np.searchsorted(entries, survival.times)
    at_risk = entered - np.searchsorted(np.sort(survival.exit), survival.times)
    is_tiny = (at_risk < _TINY_RISK_SET) & (len(entries) - entered > at_risk)
    if not is_tiny.any():
        return []
    last = np.flatnonzero(is_tiny)[-1]
    return [
        f"A death at time {survival.times[last]:g}{where} falls in a risk set of only {at_risk[last]}, before most "
        "have entered. It lowers the survival, and so the marginal mean, at every later time. Start later: "
        f"`start={entries[entered[last]]:g}` in mean_curve and compare_groups, or leave out the earlier rows."
    ]


def changing_columns(panel: Panel, names: list[str]) -> list[str]:
    """Those that differ between a subject's rows."""
    by_subject = panel.data.groupby("subject", observed=True)
    return [name for name in names if by_subject[name].nunique().max() > 1]


def with_pauses(panel: Panel) -> tuple[Panel, Array]:
    """The panel with a count of 0 for each of its pauses, and flags for its own rows.

    A rate is for time at risk. But a mean number of events is for all the time followed, and none occur in a pause.
    """
    data = panel.data
    pauses = pd.DataFrame(list(panel.pauses), columns=["subject", "event", "start", "end"])
    pauses = pauses[pauses["subject"].isin(panel.subjects) & pauses["event"].isin(panel.events)]
    if pauses.empty:
        return panel, np.ones(len(data), bool)
    pauses = pauses.astype(data.dtypes[pauses.columns].to_dict()).sort_values("start")
    rows = data[["subject"]].assign(start=data["end"], place=np.arange(len(data))).sort_values("start")
    nearest = pd.merge_asof(pauses, rows, on="start", by="subject", direction="nearest")
    added = data.iloc[nearest["place"]].assign(count=0, **{name: nearest[name].array for name in pauses})
    both = pd.concat([data, added])
    order = np.lexsort((both["start"], both["event"].cat.codes, both["subject"].cat.codes))
    return replace(panel, data=both.iloc[order], pauses=()), order < len(data)


def extend_after_death(panel: Panel, terms: Terms, options: Options) -> Extended:
    _require_a_marginal_mean(panel, terms)
    panel, is_counted = with_pauses(panel)
    subjects = subject_rows(panel, options)
    survival = survival_of(subjects, subject_weights(subjects, options.weights))
    group_codes, censoring_by = _censoring_groups(subjects, survival, terms, _unseen_shares(panel, survival))

    observed = panel.data.assign(subject=panel.data["subject"].cat.set_categories(subjects.subjects))
    edges = _edges(panel)
    dead = _rows_after_death(observed, subjects.data, survival, group_codes, edges)
    data = pd.concat([observed, dead])
    order = np.lexsort((data["event"].cat.codes, data["subject"].cat.codes))
    data = data.iloc[order]
    is_observed = np.append(is_counted, np.zeros(len(dead), bool))[order]

    groups = _place_groups(data, order < len(observed), survival, group_codes)
    log_weights = np.zeros(len(data))
    lengths = (data["end"] - data["start"]).to_numpy()
    for placed in groups:
        log_weights[placed.cells] = np.log((placed.group.weighted_times / lengths[placed.cells]).clip(min=1e-12))

    # One who died after all observation had ended, and has no count, gets no row.
    data = data.assign(subject=data["subject"].cat.remove_unused_categories())
    notes = [text for code in np.unique(group_codes) for text in early_deaths(survival.select(group_codes == code))]
    return Extended(replace(panel, data=data), log_weights, AfterDeath(is_observed, groups, edges), censoring_by, notes)


def with_the_uncounted(panel: Panel, options: Options) -> tuple[Panel, Array, Array]:
    """For the joint model: the panel with a row that stands in for each subject who died before any count.

    Also gives each subject's entry, exit and death (subjects, 3), and flags those who have counts.
    """
    if panel.endings is None or not panel.endings["died"].any():
        raise InputError(
            f"{panel.source} has no deaths for the joint model. Name the code or the column that marks them with "
            "`terminal`, or leave joint out."
        )
    subjects = subject_rows(panel, options)
    has_counts = np.arange(len(subjects.data)) < len(panel.subjects)
    endings = subjects.data[["start", "end", "count"]].to_numpy(float)
    if has_counts.all():
        return panel, endings, has_counts
    # The row takes an interval that the data have already, so that it moves no knot.
    first = panel.data.iloc[int(panel.data["start"].argmin())]
    added = subjects.data[~has_counts].assign(start=first["start"], end=first["end"], count=0)
    observed = panel.data.assign(subject=panel.data["subject"].cat.set_categories(subjects.subjects))
    return replace(panel, data=pd.concat([observed, added])), endings, has_counts


def _usable(uncounted: pd.DataFrame, panel: Panel, options: Options, drop_incomplete: bool) -> pd.DataFrame:
    """Of the subjects who died before any count, those that the analysis would have kept if they had had one."""
    usable = uncounted["time"] < panel.data["end"].max()
    names = [panel.column(name, "the model").name for name in options.columns if panel.has_column(name)]
    missing = uncounted[names].isna()
    if not drop_incomplete and missing.any(axis=None):
        raise InputError(
            f"{panel.source}: {listing(uncounted.index[missing.any(axis=1)])} died before any count, and so bears on "
            f"the deaths, but has no value of {listing(missing.columns[missing.any()])}.{DROP_ADVICE}"
        )
    usable &= ~missing.any(axis=1)
    for name in names:
        if uncounted[name].dtype == "category":  # A level with no counts has no rate.
            usable &= uncounted[name].isin(panel.data[name].unique())
    return uncounted[usable]


def _require_a_marginal_mean(panel: Panel, terms: Terms) -> None:
    if panel.endings is None:
        raise InputError(
            f"{panel.source} was read without `terminal`, so estimand 'marginal' has no deaths to allow for. Name the "
            "code or the column that marks them, or leave estimand out."
        )
    changing = changing_columns(panel, list(terms.covariates))
    if changing:
        raise InputError(
            f"{listing(changing)} changes within subjects, and has no value after a death, so estimand 'marginal' has "
            "no meaning with it. Use its value at entry or, for a period, a term such as treated:I(time > 90)."
        )


def _unseen_shares(panel: Panel, survival: Survival) -> Array:
    """For each subject, the share of its time alive that no count covers, through late entry or gaps."""
    data = panel.data
    lengths = data["end"] - data["start"]
    seen = np.bincount(data["subject"].cat.codes, lengths, len(survival.exit)) / len(panel.events)
    return np.round(1 - seen / (survival.exit - data["start"].min()), 9)


def _censoring_groups(subjects: Panel, survival: Survival, terms: Terms, unseen: Array) -> tuple[Array, list[str]]:
    """Each subject's group, and the covariates that make the groups: those tied to censoring or to unseen time."""
    censoring = replace(survival, died=~survival.died)
    candidates = []
    for name, covariate in terms.covariates.items():
        values = covariate.values(subjects.data[name])
        if covariate.levels is None and len(np.unique(values)) > FEW_VALUES:
            values = values > np.median(values)
        codes = np.unique(values, return_inverse=True)[1]
        if codes.any():
            indicators = 1.0 * (codes == np.arange(1, codes.max() + 1)[:, None])
            of_censoring, _ = censoring.log_rank(indicators)
            of_unseen_time = (indicators - indicators.mean(axis=1, keepdims=True)) * (unseen - unseen.mean())
            p_values = [hotelling_test(scores).p_value for scores in (of_censoring, of_unseen_time)]
            candidates.append((np.nan_to_num(p_values, nan=1).min(), name, codes))

    groups = np.zeros(len(subjects.data), int)
    names = []
    for p_value, name, codes in sorted(candidates, key=lambda candidate: candidate[:2]):
        finer = np.unique(groups * (codes.max() + 1) + codes, return_inverse=True)[1]
        if p_value < _CENSORING_DIFFERS and np.bincount(finer).min() >= _LEAST_GROUP:
            groups = finer
            names.append(name)
    return groups, names


def _edges(panel: Panel) -> Array:
    """Of the pieces after a death. They follow any common schedule, since no count sees the rate within it.

    A subject's last row may end at its death. A knot there would set the dying's counts against the survivors'.
    """
    data = panel.data
    ends = data["end"].to_numpy()
    is_last = data["end"] == data.groupby("subject", observed=True)["end"].transform("max")
    scheduled = ends[~is_last]
    edges = np.unique(scheduled)
    if panel.grid:
        edges = np.array(panel.grid)
    elif len(edges) > _MOST_PIECES:
        edges = np.quantile(scheduled, np.linspace(0, 1, _MOST_PIECES + 1)[1:-1], method="inverted_cdf")
    first = data["start"].min()
    last = ends.max()
    return np.unique(np.append(edges, [first, last]).clip(first, last))


def _rows_after_death(
    observed: pd.DataFrame, subjects: pd.DataFrame, survival: Survival, group: Array, edges: Array
) -> pd.DataFrame:
    """For each event type, the pieces from the one that holds each death until its group's observation ends."""
    ends = observed["end"].to_numpy()
    observed_group = group[observed["subject"].cat.codes]

    frames = []
    for event in observed["event"].cat.categories:
        of_event = (observed["event"] == event).to_numpy()
        horizon = np.full(group.max() + 1, -np.inf)
        np.maximum.at(horizon, observed_group[of_event], ends[of_event])
        dead = np.flatnonzero(survival.died)
        cuts = np.minimum(edges, horizon[group[dead], None])
        who, piece = np.nonzero(cuts[:, 1:] > np.maximum(cuts[:, :-1], survival.exit[dead, None]))
        rows = subjects.iloc[dead[who]].assign(event=event, start=cuts[who, piece], end=cuts[who, piece + 1], count=0)
        frames.append(rows.astype({"event": observed["event"].dtype}))
    return pd.concat(frames)


def _place_groups(data: pd.DataFrame, is_observed: Array, survival: Survival, group: Array) -> list[Placed]:
    subject = data["subject"].cat.codes.to_numpy()
    event = data["event"].cat.codes.to_numpy()
    has_rows = np.bincount(subject, minlength=len(group)) > 0
    starts = np.where(is_observed, data["start"], np.maximum(data["start"], survival.exit[subject]))
    layout_subject = np.cumsum(has_rows) - 1

    def spans(rows: Array, members: Array) -> Spans:
        member = np.searchsorted(members, subject[rows])
        return Spans(member, starts[rows], data["end"].to_numpy()[rows])

    placed = []
    for group_code, event_code in np.ndindex(group.max() + 1, event.max() + 1):
        members = np.flatnonzero((group == group_code) & has_rows)
        rows = (group[subject] == group_code) & (event == event_code)
        cells = np.flatnonzero(rows & ~is_observed)
        if len(cells):
            censored_alike = CensoringGroup(
                survival.select(members), observed=spans(rows & is_observed, members), dead=spans(cells, members)
            )
            placed.append(Placed(censored_alike, event_code, layout_subject[members], cells))
    return placed
