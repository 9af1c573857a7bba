"""A fitted model, and what can be asked of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.model.sampling import draw_counts
from paneldpd.core.screening.screen import Screening
from paneldpd.core.search.estimator import Estimator
from paneldpd.core.search.misfit import judged
from paneldpd.core.search.scp import Solution, Status
from paneldpd.core.tuning.paper_rules import Choice
from paneldpd.core.uncertainty.covariance import normals_of, regular_point
from paneldpd.design.specification import Specification, for_subjects
from paneldpd.errors import InputError
from paneldpd.estimation import cautions, printing, set_aside
from paneldpd.inference import prediction
from paneldpd.inference.intervals import Uncertainty, require_level
from paneldpd.inference.order_tests import order_tests
from paneldpd.inference.unusual import unusual_subjects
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
    _estimator: Estimator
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
        return float(self._solution.value[0] + self._estimator.objective.constant(self.gamma))

    @property
    def knots(self) -> list[float]:
        return self._spec.model.baseline.knots.tolist()

    @cached_property
    def constraints(self) -> pd.DataFrame:
        """For each constraint its slack h(θ), whether it is active, and its multiplier λ in ∇V = λ·∇h."""
        system, x = self._spec.constraints, regular_point(self._estimator, self._solution.x)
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
        model, estimator, x = self._spec.model, self._estimator, self._solution.x
        here = estimator.objective.evaluate(x, estimator.everything, self.gamma)
        gradient, scale, violation = here.gradient[0], model.scale(x), 0.0
        if estimator.restrictions:
            values, normals = differentiate(estimator.restrictions.function, x, scale)
            gradient = gradient - self._solution.multipliers[0] @ normals[0]
            violation = estimator.restrictions.violation(values).max()
        # At a bound, only a pull back into the range counts.
        held = estimator.at_bounds(x, estimator.everything)[0] & (
            (gradient > 0) == (x - estimator.lower < estimator.upper - x)[0]
        )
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
            return set_aside.by_screen(self.panel, self._spec.model.layout, self._screening)
        return set_aside.by_divergence(self.panel, self._spec, self._means, self._say, self.gamma)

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

    def test_constraints(self) -> pd.DataFrame:
        """Two robust Wald-type tests with chi-bar-square p-values.

        A small p-value for "equality against order" is evidence for the order. A small one for "order
        against no restriction" means that the data contradict it.
        """
        if self._spec.constraints is None:
            raise InputError("The fit has no constraints to test.")
        return order_tests(Uncertainty(self._spec, self._estimator, self._free.x, self.gamma))[0]

    def predict(
        self, times: ArrayLike | None = None, covariates: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Expected counts from the window's start to each time, for unit exposure, with pointwise bands.

        Covariates that are not given stand at their averages. The means leave out what `set_aside` lists.
        """
        return prediction.mean_curves(self._sandwich, times, dict(covariates or {}), level)

    def predict_next(
        self, subject: object, end: float, covariates: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A subject's counts from its last visit to `end`, given its history, with the estimates taken as exact.

        Its exposure, and covariates that are not given, stay as at that visit.
        """
        require_level(level)
        say = self._screening.say.counts[0] if self._screening else np.ones(len(self._means))
        return prediction.next_interval(
            self.panel, self._spec, self._solution.x, say, subject, end, dict(covariates or {}), level
        )

    def unusual_subjects(self, rng: Seed = 0) -> pd.DataFrame:
        """Subjects by simulated tail probability, least first, each with the cell that is most to blame.

        `unusual` marks those that stand out at a false discovery rate of 5%.
        """
        return unusual_subjects(self.panel, self._estimator.objective, self._solution.x, np.random.default_rng(rng))

    def fitted(self) -> pd.DataFrame:
        """The panel's rows, with each count's marginal mean in the column `expected`."""
        return self.panel.data.iloc[:, :5].assign(expected=self._means)

    def simulate(self, rng: Seed = None) -> Panel:
        """New counts from the fitted model, for the same subjects, visits and covariates."""
        model = self._spec.model
        counts = draw_counts(
            np.random.default_rng(rng), model.layout, self._means, *model.dispersion(self._solution.x[0])
        )
        return Panel(self.panel.data.assign(count=counts), f"Simulated from a fit to {self.panel.source}")

    def plot(self, covariates: Mapping[str, Any] | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw `predict`'s curves and bands. Pass the axes back in to add curves for other covariates."""
        from paneldpd.drawing.curves import draw_curves  # Only drawing should wait for matplotlib.

        label = ", ".join(f"{name} = {value}" for name, value in (covariates or {}).items())
        return draw_curves(self.predict(covariates=covariates), label, ax)

    def __repr__(self) -> str:
        return printing.as_text(self)

    def _repr_html_(self) -> str:
        return printing.as_html(self)

    @classmethod
    def _solve(cls, panel: Panel, spec: Specification, estimator: Estimator, gamma: float) -> "Fit":
        free = estimator.unrestricted(gamma)
        return cls(panel, gamma, spec, estimator, free, estimator.restrict(free, gamma))

    @cached_property
    def _status(self) -> Status:
        return Status(judged(self._estimator, self._free, self._solution, self.gamma).status[0])

    @cached_property
    def _mle(self) -> "Fit":
        """Maximum likelihood on all the data, under the same model. It is this very fit if they are one."""
        if self.gamma == 0 and self._spec.model.law.shared and (self._say == 1).all():
            return self
        spec = self._spec if self._spec.model.law.shared else for_subjects(self._spec)
        return Fit._solve(self.panel, spec, spec.estimator(self._estimator.samples.counts), 0.0)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._spec.names, name="parameter")

    @cached_property
    def _means(self) -> Array:
        return np.exp(self._spec.model.log_cell_means(self._solution.x)[0])

    @cached_property
    def _say(self) -> Array:
        with np.errstate(all="ignore"):
            return self._estimator.objective.say(self._solution.x, self._estimator.everything, self.gamma)[0]

    @cached_property
    def _sandwich(self) -> Uncertainty:
        return Uncertainty(self._spec, self._estimator, self._solution.x, self.gamma)

    def _uncertainty(self, kind: str) -> Uncertainty:
        return self._sandwich if kind == "sandwich" else replace(self._sandwich, kind=kind)


def without_constraints(result: Fit) -> Fit:
    """The unrestricted fit that came before `result`."""
    spec, say = replace(result._spec, constraints=None), result._screening.say if result._screening else None
    return replace(
        result, _spec=spec, _estimator=spec.estimator(result._estimator.samples.counts, say=say), _solution=result._free
    )
