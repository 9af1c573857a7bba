"""A fitted model, and what can be asked of it."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd.api import cautions, curves, printing
from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.model.sampling import draw_counts
from paneldpd.core.objectives.likelihood import Likelihood, RobustnessWeights
from paneldpd.core.screening.screen import Screening, screen
from paneldpd.core.search.misfit import flag_misfits
from paneldpd.core.search.scp import Solution, Status
from paneldpd.core.search.solver import Solver
from paneldpd.core.tuning.paper_rules import Choice
from paneldpd.core.uncertainty.covariance import normals_of, regular_point
from paneldpd.design.specification import Specification, with_distribution
from paneldpd.errors import InputError, quoted, require_choice
from paneldpd.estimation import down_weighted
from paneldpd.estimation.intervals import Uncertainty, require_level
from paneldpd.inference import prediction
from paneldpd.inference.bootstrap import refits
from paneldpd.inference.checks import Check, Checker, check_table, require_checkable
from paneldpd.inference.forecast import next_interval
from paneldpd.inference.order_tests import order_tests
from paneldpd.inference.unusual import unusual_subjects
from paneldpd.inference.wald import hypothesis_test, term_tests
from paneldpd.options import DEFAULT
from paneldpd.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Seed = int | np.random.Generator | None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. `panel` is the data, and `gamma` the value that was given or chosen, or 0 by default."""

    panel: Panel
    gamma: float
    _spec: Specification
    _solver: Solver
    _free: Solution
    _solution: Solution
    _rule: str | None = None
    _choice: Choice | None = None
    _screening: Screening | None = None

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._spec.model.reported(self._solution.x)[0], self._index, name="estimate")

    @property
    def status(self) -> str:
        """converged, at_bound, not_identified, not_converged, infeasible or misfit."""
        return self._status.name.lower()

    @property
    def converged(self) -> bool:
        """Whether this is a minimum that describes the data. One at a bound is, and `warnings` names the parameter."""
        return self._status <= Status.AT_BOUND

    @property
    def objective(self) -> float:
        """The mean of V over subjects, or the mean negative log-likelihood at γ = 0."""
        return float(self._solution.value[0] + self._solver.objective.constant(self.gamma))

    @property
    def log_likelihood(self) -> float:
        """The model's maximum on all the data, with all its constants.

        For the default estimator too nothing is left out of it, so that models are compared on the same counts.
        """
        if reason := self._no_likelihood:
            raise InputError(f"This fit has no likelihood or AIC: {reason}")
        return -self._mle.objective * len(self.panel.subjects)

    @property
    def aic(self) -> float:
        """−2·`log_likelihood`, plus twice the number of parameters that the equalities leave free."""
        normals = self._sandwich.normals(active=False)
        return -2 * self.log_likelihood + 2 * (
            len(self.params) - (0 if normals is None else int(np.linalg.matrix_rank(normals[0], 1e-6)))
        )

    @property
    def knots(self) -> list[float]:
        return self._spec.model.baseline.knots.tolist()

    @cached_property
    def constraints(self) -> pd.DataFrame:
        """For each constraint its slack h(θ), whether it is active, and its multiplier λ in ∇V = λ·∇h."""
        system, x = self._spec.constraints, regular_point(self._solver, self._solution.x)
        if system is None:
            return pd.DataFrame(columns=["slack", "active", "multiplier"], index=pd.Index([], name="constraint"))
        scale = self._spec.model.scale(x)
        normals = normals_of(system.restrictions, x, scale, active=True)
        assert normals is not None
        solved, written = (
            np.linalg.norm(differentiate(h, x, scale)[1][0], axis=1)
            for h in (system.restrictions.function, system.differences)
        )
        rows = pd.DataFrame(
            {
                "slack": system.differences(self._solution.x)[0],
                "active": normals[0].any(axis=1),
                "multiplier": self._solution.multipliers[0] * solved / np.where(written > 0, written, 1),
            },
            pd.Index(system.texts, name="constraint"),
        )
        return rows.groupby("constraint", sort=False).agg({"slack": "min", "active": "any", "multiplier": "sum"})

    @property
    def active_constraints(self) -> list[str]:
        return [text for text, active in self.constraints["active"].items() if active]

    @cached_property
    def kkt_residual(self) -> float:
        """The largest breach of stationarity or feasibility, free of units. Near 0 at a solution."""
        model, solver, x = self._spec.model, self._solver, self._solution.x
        here = solver.objective.evaluate(x, solver.all_rows, self.gamma)
        gradient, scale, violation = here.gradient[0], model.scale(x), 0.0
        if solver.restrictions:
            values, normals = differentiate(solver.restrictions.function, x, scale)
            gradient = gradient - self._solution.multipliers[0] @ normals[0]
            violation = solver.restrictions.violation(values).max()
        # At a bound, only a pull back into the range counts.
        held = solver.at_bounds(x, solver.all_rows)[0] & ((gradient > 0) == (x - solver.lower < solver.upper - x)[0])
        return float(max(np.abs(gradient * scale[0] / here.size * ~held).max(), violation))

    @property
    def tuning(self) -> pd.Series | None:
        """The criterion for each γ, if a rule chose it. The least wins. The default estimator has only γ = 0."""
        if self._screening is not None:
            return pd.Series([self.objective], pd.Index([self.gamma], name="gamma"), name=DEFAULT)
        if self._choice is None:
            return None
        return pd.Series(self._choice.criterion[0], pd.Index(self._choice.grid, name="gamma"), name=self._rule)

    @property
    def warnings(self) -> list[str]:
        return cautions.warnings_of(self)

    @cached_property
    def set_aside(self) -> pd.DataFrame:
        """The counts and subjects that had little or no say, and why. A typical count's `say` is 1."""
        if self._screening is not None:
            return down_weighted.by_screen(self.panel, self._spec.model.layout, self._screening)
        return down_weighted.by_divergence(self.panel, self._spec, self._means, self._say, self.gamma)

    def covariance(self, kind: str = "sandwich", restricted: bool = False) -> pd.DataFrame:
        """The estimates' covariance: "sandwich" from the data, or "model" from the fitted model.

        With `restricted` it is the paper's Σ/m, which has no variance across an active constraint.
        """
        matrix = self._uncertainty(kind).covariance(self._spec.model.reported, restricted)[0]
        return pd.DataFrame(matrix, self._index, self._index)

    def summary(self, level: float = 0.95, covariance: str = "sandwich") -> pd.DataFrame:
        """estimate, se, lower and upper for each parameter. The intervals hold on a constraint's boundary too."""
        found = self._uncertainty(covariance).parameters(level)
        return pd.DataFrame({name: values[0] for name, values in found._asdict().items()}, self._index)

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(effect) for each covariate and event type, with its interval."""
        effects = self.summary(level).loc[self._spec.mask(False, True, False), ["estimate", "lower", "upper"]]
        with np.errstate(over="ignore"):
            return np.exp(effects).rename(columns={"estimate": "rate_ratio"})

    def test(self, hypothesis: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Robust Wald tests, given the fit's constraints: `statistic`, `df` and `p_value`.

        Without a hypothesis, that each term has no effect, jointly over a factor's levels. A hypothesis is written like
        a constraint, and a list is tested jointly. A small p-value speaks against it.
        """
        return term_tests(self._sandwich) if hypothesis is None else hypothesis_test(self._sandwich, hypothesis)

    def test_constraints(self) -> pd.DataFrame:
        """Two robust Wald-type tests with chi-bar-square p-values.

        A small p-value for "equality against order" is evidence for the order. A small one for "order
        against no restriction" means that the data contradict it.
        """
        if self._spec.constraints is None:
            raise InputError("The fit has no constraints to test.")
        return order_tests(Uncertainty(self._spec, self._solver, self._free.x, self.gamma))[0]

    def predict(
        self,
        times: ArrayLike | pd.DataFrame | None = None,
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Expected counts from the window's start to each time, with pointwise bands.

        Either argument may be a table of new rows, with covariates, the exposure, and perhaps `time`, `start` and
        `event`. Covariates that are not given stand at their averages, and the exposure at 1. The means leave out what
        `set_aside` lists.
        """
        return prediction.predicted(self._sandwich, times, covariates, level)

    def predict_next(
        self, subject: object, end: float, covariates: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A subject's counts from its last visit to `end`, given its history, with the estimates taken as exact.

        Its exposure and covariates, unless they are given, stay as at that visit.
        """
        require_level(level)
        robustness = self._screening.robustness.counts[0] if self._screening else np.ones(len(self._means))
        x, names = self._solution.x.copy(), self._spec.model.distribution.names
        if self._spec.options.dispersion and self._mle.converged:
            # The next count is not screened, so its limits take the dispersion of all the counts where that is larger.
            own = self._spec.model.mean_size + np.flatnonzero([name == "dispersion" for name, _ in names])
            x[:, own] = np.maximum(x, self._mle._solution.x)[:, own]
        return next_interval(self._spec, x, robustness, subject, end, covariates, level)

    def unusual_subjects(self, rng: Seed = 0) -> pd.DataFrame:
        """Subjects by simulated tail probability, least first, each with the cell that is most to blame.

        `unusual` marks those that stand out at a false discovery rate of 5%.
        """
        return unusual_subjects(self.panel, self._solver.objective, self._solution.x, np.random.default_rng(rng))

    def check(self, rng: Seed = 0) -> pd.DataFrame:
        """A row for each check of the model: `p_value`, `verdict`, `advice`, and the `setting` to try.

        They leave out what the screen sets aside, unless this is the plain MLE. A DPD fit is checked through the
        default estimator's fit of its model.
        """
        return check_table(self._checks(_seed(rng)))

    def bootstrap(self, samples: int = 1000, rng: Seed = None, scheme: str = "subjects") -> pd.DataFrame:
        """The parameters of each refit, to resampled "subjects" (or clusters), or to "parametric" draws from the fit.

        γ stays fixed, and the default estimator screens each resample anew. A refit that fails has an empty row.
        """
        require_choice("scheme", scheme, ("subjects", "parametric"))
        if not isinstance(samples, int | np.integer) or isinstance(samples, bool) or samples < 1:
            raise InputError(f"samples is {quoted(samples)}, but it must be a whole number from 1 up.")
        if not self.converged:
            raise InputError(f"The fit failed ({self.status}), so it cannot be bootstrapped.")
        gamma = None if self._screening else self.gamma
        table = refits(self._spec, self._solution.x, gamma, scheme, _seed(rng), int(samples))
        if failed := int(table.isna().any(axis=1).sum()):
            warnings.warn(f"{failed:,} of {samples:,} refits found no minimum, and their rows are empty.", stacklevel=2)
        return table

    def fitted(self) -> pd.DataFrame:
        """The panel's rows, with each count's marginal mean in the column `expected`."""
        return self.panel.data.iloc[:, :5].assign(expected=self._means)

    def simulate(self, rng: Seed = None) -> Panel:
        """New counts from the fitted model, for the same subjects, visits and covariates."""
        model = self._spec.model
        counts = draw_counts(
            np.random.default_rng(rng),
            model.layout,
            self._means,
            model.variation(self._solution.x[0]),
            model.distribution.shared,
        )
        return Panel(self.panel.data.assign(count=counts), f"Simulated from a fit to {self.panel.source}")

    def plot(
        self,
        covariates: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        by: str | None = None,
        observed: bool = False,
    ) -> "Axes":
        """Draw `predict`'s curves and bands. Pass the axes back in to add curves for other covariates.

        `by` draws each group's average curve instead. `observed` puts `mean_curve` under the average curve of each
        group, of those who have the `covariates`, or of all.
        """
        from paneldpd.drawing.curves import draw_curves  # Only drawing should wait for matplotlib.

        label = ", ".join(f"{name} = {value}" for name, value in (covariates or {}).items())
        if by is None and not observed:
            return draw_curves(self.predict(covariates=covariates).assign(group=label, kind="fitted"), ax)
        return draw_curves(curves.by_group(self, by, observed, dict(covariates or {})), ax)

    def __repr__(self) -> str:
        return printing.as_text(self)

    def _repr_html_(self) -> str:
        return printing.as_html(self)

    @classmethod
    def _of(cls, spec: Specification, solver: Solver, gamma: float | None) -> "Fit":
        """From `prepare`. A γ of None gives the default estimator."""
        counts, layout = solver.samples.counts, spec.model.layout
        if gamma or not spec.model.distribution.joint:
            return cls._solve(spec, solver, gamma or 0.0)
        screening = screen(layout, counts) if gamma is None else None
        likelihood = solver.with_objective(partial(Likelihood, robustness=screening.robustness if screening else None))
        return replace(cls._solve(spec, likelihood, 0.0), _screening=screening)

    @classmethod
    def _solve(cls, spec: Specification, solver: Solver, gamma: float) -> "Fit":
        assert spec.panel
        free = solver.unrestricted(gamma)
        return cls(spec.panel, gamma, spec, solver, free, solver.restrict(free, gamma))

    @cached_property
    def _status(self) -> Status:
        return Status(flag_misfits(self._solver, self._free, self._solution, self.gamma).status[0])

    @cached_property
    def _mle(self) -> "Fit":
        """Maximum likelihood on all the data, under the same model. It is this very fit if they are one."""
        if self.gamma == 0 and self._spec.model.distribution.joint and (self._say == 1).all():
            return self
        return self._by_likelihood(0.0)

    def _by_likelihood(self, gamma: float | None) -> "Fit":
        if self._spec.model.distribution.joint:
            return Fit._of(self._spec, self._solver, gamma)
        spec = with_distribution(self._spec, unit="subject")
        return Fit._of(spec, spec.solver(self._solver.samples.counts), gamma)

    @property
    def _no_likelihood(self) -> str | None:
        if self.gamma or not self._spec.model.distribution.joint:
            return "DPD is not a likelihood. Compare models with gamma 0, or with the default estimator."
        if self._spec.options.weights:
            return "with sampling weights it is a pseudo-likelihood. Use `test` to compare models."
        return None if self._mle._solution.status[0] <= Status.AT_BOUND else "maximum likelihood found no maximum."

    def _checks(self, seed: int) -> list[Check]:
        fit = self if self.gamma == 0 and self._spec.model.distribution.joint else self._by_likelihood(None)
        require_checkable(fit.converged, fit.status)
        robustness = fit._screening.robustness if fit._screening else RobustnessWeights.full(fit._spec.model.layout)
        checks = Checker(fit._spec, fit._solution.x, robustness).all(seed)
        if fit is self and not self._rule:
            return checks
        # DPD cannot fit some of the laws that the checks suggest.
        leave = {"gamma": DEFAULT} | ({} if self._spec.model.distribution.joint else {"unit": "subject"})
        return [check._replace(cure={**check.cure, **leave}) if check.beyond_dpd else check for check in checks]

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._spec.names, name="parameter")

    @cached_property
    def _means(self) -> Array:
        return self._spec.model.cell_means(self._solution.x)[0]

    @cached_property
    def _say(self) -> Array:
        with np.errstate(all="ignore"):
            return self._solver.objective.robustness_weights(self._solution.x, self._solver.all_rows, self.gamma)[0]

    @cached_property
    def _sandwich(self) -> Uncertainty:
        return Uncertainty(self._spec, self._solver, self._solution.x, self.gamma)

    def _uncertainty(self, kind: str) -> Uncertainty:
        return self._sandwich if kind == "sandwich" else replace(self._sandwich, kind=kind)


def without_constraints(result: Fit) -> Fit:
    """The unrestricted fit that came before `result`."""
    solver = copy(result._solver)
    solver.restrictions = None
    return replace(result, _spec=replace(result._spec, constraints=None), _solver=solver, _solution=result._free)


def _seed(rng: Seed) -> int:
    """A whole number is the seed itself, so that it gives the samples that the workflow draws with it."""
    return int(rng) if isinstance(rng, int | np.integer) else int(np.random.default_rng(rng).integers(2**62))
