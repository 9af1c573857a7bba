"""Tests that groups share one mean function, for one event type. Each is of their levels, and of curves that cross."""

import numpy as np

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.model.strata import centred_in_strata, design_degrees_of_freedom
from paneldpd.core.uncertainty.residuals import Test, basis, hotelling_p_value, hotelling_test, unit_scores
from paneldpd.nonparametric.marginal_mean import Curve, MarginalMean
from paneldpd.nonparametric.rates import fit_rates
from paneldpd.nonparametric.sample import Counts, Sample
from paneldpd.options import MARGINAL

_LEVEL_SHARE = 0.8  # Of a test's level, spent on a difference in level. The rest goes to curves that cross.
_STEPS = 30

Row = dict[str, float | str]


def compare_means(sample: Sample, counts: Counts) -> Row:
    """Two robust score tests at the pooled curve: of a rate ratio for each group, and of its trend over time."""
    pooled = fit_rates(counts, sample.origin)

    def test(fitted: Array, added: Array) -> Test:
        lengths = np.linalg.norm(added, axis=1)
        subjects = int(counts.subject.max()) + 1
        scores = unit_scores(pooled.residuals, basis(fitted), added, lengths, counts.subject, subjects)
        return _score_test(sample, scores, counts.subject)

    group_indicators = counts.group == np.arange(1, len(sample.groups))[:, None]
    level_terms = group_indicators * (pooled.rates @ pooled.design)
    midpoints = (counts.start + counts.end) / 2
    trend_terms = level_terms * (midpoints - midpoints.mean())
    return _combined(test(pooled.design, level_terms), test(np.vstack([pooled.design, level_terms]), trend_terms))


def compare_marginal_means(sample: Sample, counts: Counts) -> Row:
    """Each group's marginal mean is summed along time with common weights, as in Ghosh and Lin's (2000) log-rank test.

    The logs of those sums are compared, and so are the shares of them that come late.
    """
    assert sample.survival is not None
    by_group = [counts.select(counts.group == code) for code in np.unique(counts.group)]
    first = max(group.start.min() for group in by_group)
    last = min(group.end.max() for group in by_group)
    untested = Test(np.nan, len(by_group) - 1, np.nan)
    row = _combined(untested, untested)
    if first < last:
        edges = np.linspace(first, last, _STEPS + 1)
        at_risk = np.array([group.at_risk((edges[:-1] + edges[1:]) / 2) for group in by_group])
        weights = 1 / (1 / np.maximum(at_risk, 1e-9)).sum(axis=0)
        sums = [_weighted_sums(sample, group, edges, weights) for group in by_group]
        levels, lateness = zip(*sums, strict=True)
        row = _combined(_equality_test(sample, list(levels)), _equality_test(sample, list(lateness)))

    indicators = 1.0 * (sample.subject_group == np.arange(1, len(sample.groups))[:, None])
    scores, _ = sample.survival.log_rank(indicators)
    deaths = _score_test(sample, scores, np.arange(len(sample.unit)))
    return {**row, "deaths_p_value": deaths.p_value, "estimand": MARGINAL}


def _weighted_sums(sample: Sample, counts: Counts, edges: Array, weights: Array) -> tuple[Curve, Curve]:
    """The log of a group's weighted sum of events, and their mean time on a scale from 0 to 1."""
    mean = MarginalMean(sample, counts, counts.group[0]).mean(edges)

    def weighted(by: Array) -> Curve:
        return Curve(by[None] @ np.diff(mean.values), by[None] @ np.diff(mean.influence, axis=0))

    total = weighted(weights)
    with np.errstate(all="ignore"):
        level = Curve(np.log(total.values), total.influence / total.values[:, None])
    return level, weighted(weights * np.linspace(0, 1, len(weights))).over(total)


def _equality_test(sample: Sample, estimates: list[Curve]) -> Test:
    """Wald's, with the degrees of freedom of the contrast that the fewest units rule."""
    differences = np.concatenate([each.values - estimates[0].values for each in estimates[1:]])
    influence = np.vstack([each.influence - estimates[0].influence for each in estimates[1:]])
    df = len(differences)
    if not np.isfinite(differences.sum() + influence.sum()):
        return Test(np.nan, df, np.nan)
    deviations, most = sample.deviations(influence, np.arange(len(sample.unit)))
    covariance = deviations @ deviations.T
    if most < df or np.linalg.matrix_rank(covariance) < df:
        return Test(np.nan, df, np.nan)
    statistic = float(differences @ np.linalg.solve(covariance, differences))
    satterthwaite = (3 * np.diag(covariance) ** 2 / (deviations**4).sum(axis=1)).min()
    return Test(statistic, df, hotelling_p_value(statistic, df, min(satterthwaite + df - 1, most)))


def _score_test(sample: Sample, scores: Array, members: Array) -> Test:
    """That the subjects' scores (k, subjects, or as many as have any) have mean 0."""
    units = int(sample.unit.max()) + 1
    if len(scores) == 0:
        return Test(np.nan, 0, np.nan)
    sums = group_sums(scores, sample.unit[: scores.shape[1]], units)
    if sample.stratum is None:
        return hotelling_test(sums[:, np.unique(sample.unit[members])])

    sums = basis(sums)
    df = len(sums)
    deviations = centred_in_strata(sums, sample.stratum)
    most = design_degrees_of_freedom(units, sample.stratum)
    if not 0 < df <= most:
        return Test(np.nan, df, np.nan)
    total = sums.sum(axis=1)
    statistic = float(total @ np.linalg.pinv(deviations @ deviations.T) @ total)
    return Test(statistic, df, hotelling_p_value(statistic, df, most))


def _combined(level_test: Test, trend_test: Test) -> Row:
    p_value = level_test.p_value
    if not np.isnan(trend_test.p_value):  # A weighted Bonferroni correction.
        p_value = min(level_test.p_value / _LEVEL_SHARE, trend_test.p_value / (1 - _LEVEL_SHARE), 1.0)
    return {"statistic": level_test.statistic, "df": level_test.df, "p_value": p_value}
