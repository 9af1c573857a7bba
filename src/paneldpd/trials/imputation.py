"""Multiple imputation after dropout: the fit's model refitted to each completed data set, and pooled."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.contrasts.multiplicity import adjusted, one_sided
from paneldpd.core.arrays import Array, chunks
from paneldpd.core.search.scp import Status
from paneldpd.design.preparation import prepare
from paneldpd.errors import InputError, quoted
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import Uncertainty, require_level
from paneldpd.options import GroupOptions
from paneldpd.prediction.standardised import checked_time, factor_name, levels_of, standardised_means
from paneldpd.trials.dropout import Rows, drawn_parameters, drawn_rates, rows_of

_MOST_IMPUTED = 0.5
_WIDEST_STEP = 2.5  # As a ratio of two values of δ. Over more, interpolation would misplace the tipping point.


class Refits(NamedTuple):
    """The log rate ratios in the completed data sets."""

    estimates: Array  # (imputations, contrasts)
    covariance: Array  # (contrasts, contrasts) the mean within a data set
    degrees_of_freedom: Array  # (contrasts,) were the data complete


class Imputer:
    """Every analysis starts from the same seed, so that their differences are not those of chance."""

    def __init__(self, estimate: Estimate, by: str, options: GroupOptions, seed: int, level: float = 0.95) -> None:
        require_level(level)
        spec = estimate.spec
        self._estimate = estimate
        self._options = options
        self._seed = seed
        self._level = level
        self._by = factor_name(estimate, by)
        self._groups = levels_of(spec, self._by)
        self._rows = rows_of(estimate, options.until)
        if self._rows.missing.empty:
            warnings.warn("No one left before the planned end, so nothing was imputed. Check `until`.", stacklevel=4)
        if estimate.estimator.is_dpd:
            warnings.warn(
                "DPD down-weights high imputed counts too, which mutes an assumption's effect. The default estimator "
                "gives them their full weight.",
                stacklevel=4,
            )

        data = pd.concat([self._rows.observed, self._rows.missing])
        lengths = (data["end"] - data["start"]).to_numpy()
        self._imputed_share = lengths[len(self._rows.observed) :].sum() / lengths.sum()
        if self._imputed_share > _MOST_IMPUTED:
            warnings.warn(
                f"{self._imputed_share:.0%} of the planned time is imputed, so the result rests on the model. Check "
                "that `until` is in the data's unit of time.",
                stacklevel=4,
            )
        of_arms = {column.name for column in spec.terms.columns if self._by in column.inputs}
        if spec.constraints is not None and spec.constraints.heads & of_arms:
            warnings.warn(
                f"The constraints on {quoted(self._by)} hold in every completed data set too, so they cap what an "
                "assumption can do, and can hide a tipping point. Fit without them for that.",
                stacklevel=4,
            )
        self._order = np.lexsort((data["event"].cat.codes, data["subject"].cat.codes))
        completed = replace(spec.panel, data=data.iloc[self._order], grid=())
        knots = None if spec.options.baseline_name == "power" else spec.model.baseline.knots.tolist()
        self._spec = prepare(completed, replace(spec.options, knots=knots))[0]

    def under(self, assumption: str) -> pd.DataFrame:
        rates = self._rates(assumption)
        counts = np.random.default_rng([self._seed, 1]).poisson(rates)
        return self._pooled(self._refits(counts)).assign(assumption=assumption)

    def tipping_point(self) -> pd.DataFrame:
        """Each δ adds to the counts of the one before, so that chance cannot reverse their order."""
        rates = self._rates("mar")
        rng = np.random.default_rng([self._seed, 1])
        is_reference = (self._rows.missing[self._by].astype(object) == self._groups[0]).to_numpy()
        counts = np.zeros(rates.shape, np.int64)
        reached = np.zeros(len(is_reference))
        frames = []
        for delta in _with_steps(self._options.deltas):
            multipliers = np.where(is_reference, 1, delta)
            counts += rng.poisson(rates * (multipliers - reached))
            reached = multipliers
            frames.append(self._pooled(self._refits(counts)).assign(delta=float(delta)))
        table = pd.concat(frames).sort_index(kind="stable")
        margins = {"tipping_delta": self._options.margin}
        if self._options.margin is not None:
            margins["tipping_delta_of_significance"] = None
        for name, margin in margins.items():
            table[name] = table.index.map({key: tipping_delta(rows, margin) for key, rows in table.groupby(level=0)})
        return table[table["delta"].isin(self._options.deltas)].reset_index(drop=True)

    def _rates(self, assumption: str) -> Array:
        estimate = self._estimate
        spec = estimate.spec
        history, cells, missing = self._rows
        if missing.empty:
            return np.zeros((self._options.imputations, 0))
        if assumption != "mar":
            if self._by in spec.zero_terms.covariates:
                raise InputError(
                    f"{quoted(self._by)} is in zero_inflation, and a subject cannot change to the reference arm's "
                    "chance of being at risk. Leave it out there, or impute under 'mar'."
                )
            missing = self._in_reference_arm(missing)
        if assumption == "copy_reference":
            history = self._in_reference_arm(history)
        rng = np.random.default_rng([self._seed, 0])
        x = drawn_parameters(estimate, self._options.imputations, rng)
        parts = chunks(len(x), len(history) + len(missing))
        return np.concatenate([drawn_rates(estimate, x[part], Rows(history, cells, missing), rng) for part in parts])

    def _in_reference_arm(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{self._by: pd.Series(self._groups[0], rows.index, rows[self._by].dtype)})

    def _refits(self, imputed: Array) -> Refits:
        """A contrast is linear in the parameters unless the arm is in an interaction. It is then so to first order."""
        first = next(self._fits(imputed[:1], start=None))
        if not first.converged:
            raise InputError(f"The model could not be fitted to the completed data ({first.status_name}).")
        means = standardised_means(first, self._by, self._groups, checked_time(first.spec, self._options.time))
        places = np.eye(len(means.values)).reshape(len(first.spec.events), len(self._groups), -1)
        signs = np.concatenate(places[:, 1:] - places[:, :1])
        ratios = means.combined(signs / means.values, signs @ np.log(means.values))

        def log_ratios(x: Array) -> Array:
            return ratios.values + (x - first.x[0]) @ ratios.gradients.T

        estimates = []
        covariances = []
        for fits in self._fits(imputed, start=first.unrestricted.x):
            usable = fits.solution.status <= Status.AT_BOUND
            uncertainty = Uncertainty(fits.spec, fits.solver, fits.x, fits.estimator.gamma, first.uncertainty.kind)
            estimates.append(log_ratios(fits.x)[usable])
            covariances.append(uncertainty.covariance(log_ratios)[usable])
        of_covariates = ratios.covariance - first.uncertainty.covariance(log_ratios)[0]
        inflation, degrees_of_freedom = ratios.correction
        within = (np.concatenate(covariances).mean(axis=0) + of_covariates) * np.sqrt(np.outer(inflation, inflation))
        return Refits(np.concatenate(estimates), within, degrees_of_freedom)

    def _fits(self, imputed: Array, start: Array | None) -> Iterator[Estimate]:
        """A batch at a time. The observed counts keep the screen's weights, and an imputed one is never screened."""
        spec = self._spec
        estimator = self._estimate.estimator
        weights = self._estimate.screen_weights
        cells = self._rows.cells
        robustness = weights._replace(
            counts=self._completed(weights.counts[:, cells], np.ones(imputed[:1].shape)),
            count_slopes=self._completed(weights.count_slopes[:, cells], np.zeros(imputed[:1].shape)),
        )
        for part in spec.batches(len(imputed)):
            counts = self._completed(self._estimate.spec.counts[:, cells], imputed[part])
            solver = spec.solver(counts, robustness=None if estimator.is_dpd else robustness)
            free = solver.unrestricted(estimator.gamma, start=None if start is None else start.repeat(len(counts), 0))
            yield Estimate(spec, estimator, solver, free, solver.restrict(free, estimator.gamma))

    def _completed(self, observed: Array, imputed: Array) -> Array:
        return np.hstack([observed.repeat(len(imputed), axis=0), imputed]).take(self._order, axis=1)

    def _pooled(self, refits: Refits) -> pd.DataFrame:
        """By Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""
        options = self._options
        imputations = len(refits.estimates)
        if imputations < options.imputations:
            failed = options.imputations - imputations
            warnings.warn(f"{failed:,} of {options.imputations:,} refits failed, and are left out.", stacklevel=5)
        log_ratios = refits.estimates.mean(axis=0)
        between = np.atleast_2d(np.cov(refits.estimates.T))
        total = refits.covariance + (1 + 1 / imputations) * between
        se = np.sqrt(np.diag(total))
        missing_share = 1 - np.diag(refits.covariance) / se**2
        complete = refits.degrees_of_freedom
        observed = (complete + 1) / (complete + 3) * complete * (1 - missing_share)
        degrees_of_freedom = 1 / (missing_share**2 / (imputations - 1) + 1 / observed)

        events = self._spec.events
        each_event = np.arange(len(se)).reshape(len(events), -1)

        def tested(null: float) -> Array:
            """The p-values and the critical values. Each event type's comparisons are one family."""
            t = (log_ratios - np.log(null)) / se
            families = [(t[own], degrees_of_freedom[own], total[np.ix_(own, own)]) for own in each_event]
            return np.hstack([adjusted(*family, options.adjust, self._level) for family in families])

        p_values, critical = tested(1)
        columns = {
            "event": np.repeat(events, len(self._groups) - 1),
            "level": self._groups[1:] * len(events),
            "reference": self._groups[0],
            "rate_ratio": np.exp(log_ratios),
            "lower": np.exp(log_ratios - critical * se),
            "upper": np.exp(log_ratios + critical * se),
            "p_value": p_values,
            "se": se,
            "mcse": np.sqrt(np.diag(between) / imputations),
            "imputations": imputations,
            "imputed_share": self._imputed_share,
        }
        if options.margin is not None:
            t = (log_ratios - np.log(options.margin)) / se
            columns["margin_p_value"] = one_sided(t, degrees_of_freedom, tested(options.margin)[0])
        return pd.DataFrame(columns)


def _with_steps(deltas: Sequence[float]) -> list[float]:
    """In order, with 1, and with further values wherever two lie far apart."""
    given = sorted({1.0, *deltas})
    values = given[:1]
    for low, high in pairwise(given):
        if low > 0:
            steps = math.ceil(math.log(high / low, _WIDEST_STEP))
            values += np.geomspace(low, high, steps + 1)[1:-1].tolist()
        values.append(high)
    return values


def tipping_delta(rows: pd.DataFrame, margin: float | None) -> float:
    """Where one contrast's interval reaches 1, or the margin, nearest to δ = 1. It is interpolated."""
    deltas = rows["delta"].to_numpy()
    crossings: list[float] = []
    for limit in ["lower", "upper"] if margin is None else ["upper"]:  # One step may take both across.
        gaps = np.log(rows[limit].to_numpy() / (margin or 1))
        before = np.flatnonzero(np.diff(gaps > 0))
        crossings.extend(deltas[before] - gaps[before] * np.diff(deltas)[before] / np.diff(gaps)[before])
    return min(crossings, key=lambda delta: abs(delta - 1), default=np.nan)


def is_conclusive(rows: pd.DataFrame | pd.Series, margin: float | None) -> pd.Series:
    """Whether an interval shows non-inferiority or, with no margin, a difference."""
    if margin is not None:
        return rows["upper"] < margin
    return (rows["lower"] > 1) | (rows["upper"] < 1)
