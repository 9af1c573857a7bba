"""A fitted model, and what can be asked of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.model.sampling import draw_counts
from paneldpd.core.search.estimator import Estimator
from paneldpd.core.search.scp import Solution, Status
from paneldpd.core.tuning.paper_rules import Choice
from paneldpd.core.uncertainty.covariance import Sandwich, empirical, model_based, normals_of, regular_point
from paneldpd.design.specification import VARIANCE, Specification
from paneldpd.errors import InputError, listing, plural, require_choice
from paneldpd.estimation import intervals, prediction
from paneldpd.inference.order_tests import order_tests
from paneldpd.inference.unusual import unusual_subjects
from paneldpd.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Seed = int | np.random.Generator | None
_FAILURES = {
    Status.NOT_IDENTIFIED: (
        "The objective is flat at the estimate, so the data do not fix every parameter. Try a smaller γ or a "
        "simpler model."
    ),
    Status.NOT_CONVERGED: (
        "The fit did not converge, and these estimates are not a minimum. Try a smaller γ or a simpler model."
    ),
    Status.INFEASIBLE: "The search found no point that meets the constraints, and these estimates break them.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. `panel` is the data, and `gamma` the value that was given or chosen."""

    panel: Panel
    gamma: float
    _spec: Specification
    _estimator: Estimator
    _free: Solution
    _solution: Solution
    _rule: str | None = None
    _choice: Choice | None = None

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._spec.model.reported(self._solution.x)[0], self._index, name="estimate")

    @property
    def status(self) -> str:
        """converged, at_bound, not_identified, not_converged or infeasible."""
        return Status(self._solution.status[0]).name.lower()

    @property
    def converged(self) -> bool:
        """Whether this is a minimum. One at a bound is, and `warnings` names the parameter."""
        return bool(self._solution.status[0] <= Status.AT_BOUND)

    @property
    def objective(self) -> float:
        """The mean of V over subjects, or the mean negative log-likelihood at γ = 0."""
        return float(self._spec.model.objective(self._solution.value, self.gamma)[0])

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
        here = model.evaluate(x, estimator.samples, estimator.everything, self.gamma)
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
        """The criterion for each γ, if a rule chose it. The least wins."""
        if self._choice is None:
            return None
        return pd.Series(self._choice.criterion[0], pd.Index(self._choice.grid, name="gamma"), name=self._rule)

    @property
    def warnings(self) -> list[str]:
        found = [_FAILURES[status]] if (status := Status(self._solution.status[0])) in _FAILURES else []
        bounded = self._estimator.at_bounds(self._solution.x, self._estimator.everything)[0]
        for name, value in zip(np.array(self._spec.names)[bounded], self.params[bounded], strict=True):
            if name == str(VARIANCE) and value == 0:
                found.append(
                    "The frailty variance is estimated as 0: subjects differ no more than chance would make them."
                )
            else:
                found.append(f"{name} stopped at the limit of its range ({value:.3g}), so intervals are rough.")
        if self._choice is not None and self._choice.on_edge[0]:
            found.append(edge_warning(str(self._rule), self.gamma))
        if self._spec.constraints and self._spec.constraints.compares_levels:
            numeric = (
                self.panel.data[covariate.column] for covariate in self._spec.covariates if covariate.levels is None
            )
            if outside := [column.name for column in numeric if not column.min() <= 0 <= column.max()]:
                found.append(
                    f"Constraints on the mean hold at covariates 0, which is outside the range of {listing(outside)}. "
                    "Centre these on a typical value."
                )
        if self._spec.model.layout.subjects < 5 * self._spec.model.size:
            found.append("There are fewer than five subjects for each parameter, so intervals are rough.")
        return found

    def covariance(self, kind: str = "sandwich", restricted: bool = False) -> pd.DataFrame:
        """The estimates' covariance: "sandwich" from the data, or "model" from the fitted model.

        With `restricted` it is the paper's Σ/m, which has no variance across an active constraint.
        """
        matrix = intervals.delta_covariance(self._spec, self._parts(kind), self._spec.model.reported, restricted)[0]
        return pd.DataFrame(matrix, self._index, self._index)

    def summary(self, level: float = 0.95, covariance: str = "sandwich") -> pd.DataFrame:
        """estimate, se, lower and upper for each parameter. The intervals hold on a constraint's boundary too."""
        found = intervals.parameter_intervals(
            self._spec, self._parts(covariance), self._solution.x, self._estimator.typical_total, level
        )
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
        return order_tests(self._spec, empirical(self._estimator, self._free.x, self.gamma))

    def predict(
        self, times: ArrayLike | None = None, covariates: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Expected counts from the window's start to each time, for unit exposure, with pointwise bands.

        Covariates that are not given stand at their averages.
        """
        return prediction.mean_curves(
            self._spec, self._sandwich, self._solution.x, times, dict(covariates or {}), level
        )

    def predict_next(
        self, subject: object, end: float, covariates: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A subject's counts from its last visit to `end`, given its history, with the estimates taken as exact.

        Its exposure, and covariates that are not given, stay as at that visit.
        """
        intervals.critical_value(self._spec, level)
        return prediction.next_interval(
            self.panel, self._spec, self._solution.x, subject, end, dict(covariates or {}), level
        )

    def unusual_subjects(self, rng: Seed = 0) -> pd.DataFrame:
        """Subjects by simulated tail probability, least first, each with the cell that is most to blame.

        `unusual` marks those that stand out at a false discovery rate of 5%.
        """
        return unusual_subjects(self.panel, self._spec.model, self._solution.x, np.random.default_rng(rng))

    def fitted(self) -> pd.DataFrame:
        """The panel's rows, with each count's marginal mean in the column `expected`."""
        return self.panel.data.iloc[:, :5].assign(expected=self._means)

    def simulate(self, rng: Seed = None) -> Panel:
        """New counts from the fitted model, for the same subjects, visits and covariates."""
        variance = float(self._spec.model.split(self._solution.x)[2][0])
        counts = draw_counts(np.random.default_rng(rng), self._spec.model.layout, self._means, variance)
        return Panel(self.panel.data.assign(count=counts), f"Simulated from a fit to {self.panel.source}")

    def plot(self, covariates: Mapping[str, Any] | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw `predict`'s curves and bands. Pass the axes back in to add curves for other covariates."""
        from paneldpd.drawing.curves import draw_curves  # Only drawing should wait for matplotlib.

        label = ", ".join(f"{name} = {value}" for name, value in (covariates or {}).items())
        return draw_curves(self.predict(covariates=covariates), label, ax)

    def __repr__(self) -> str:
        tables = [table.to_string(float_format="{:.4g}".format, index_names=False) for table in self._tables()]
        return "\n\n".join(["\n".join(self._heading()), *tables, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        tables = [
            table.to_html(float_format="{:.4g}".format, index_names=False, escape=True) for table in self._tables()
        ]
        warnings = [f"<p><b>Warning:</b> {escape(text)}</p>" for text in self.warnings]
        return "\n".join([f"<p>{'<br>'.join(map(escape, self._heading()))}</p>", *tables, *warnings])

    def _heading(self) -> list[str]:
        options = self._spec.options
        method = "Maximum likelihood" if self.gamma == 0 else "Minimum DPD"
        knots = f" (knots {', '.join(f'{knot:g}' for knot in self.knots)})" if self.knots else ""
        return [
            f"{method}, γ = {self.gamma:g}{f' (chosen by {self._rule})' if self._rule else ''}, "
            f"{plural(len(self.panel.subjects), 'subject')}",
            f"Baseline {options.baseline}{knots}, frailty {options.frailty}; sandwich standard errors, 95% intervals",
            f"Status {self.status}, objective {self.objective:.6g}, KKT residual {self.kkt_residual:.0e}",
        ]

    def _tables(self) -> list[pd.DataFrame]:
        tables = [self.summary(), *([self.rate_ratios()] if self._spec.covariates else [])]
        if self._spec.constraints:
            slack = self.constraints["slack"].mask(self.constraints["active"], 0)
            tables += [self.constraints.assign(slack=slack), self.test_constraints().dropna()]
        return [table for table in tables if not table.empty]

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._spec.names, name="parameter")

    @cached_property
    def _means(self) -> Array:
        return np.exp(self._spec.model.log_cell_means(self._solution.x)[0])

    @cached_property
    def _sandwich(self) -> Sandwich:
        return empirical(self._estimator, self._solution.x, self.gamma)

    def _parts(self, kind: str) -> Sandwich:
        require_choice("covariance", kind, ("sandwich", "model"))
        return self._sandwich if kind == "sandwich" else model_based(self._estimator, self._solution.x, self.gamma)


def without_constraints(result: Fit) -> Fit:
    """The unrestricted fit that came before `result`."""
    spec = replace(result._spec, constraints=None)
    return replace(
        result, _spec=spec, _estimator=spec.estimator(result._estimator.samples.counts), _solution=result._free
    )


def edge_warning(rule: str, gamma: float) -> str:
    cause = (
        "Either outliers are many, or the model does not fit."
        if rule == "auto"
        else "Its criterion may be lower beyond it."
    )
    return f"{rule if rule == 'auto' else rule.upper()} chose γ = {gamma:g}, on the edge of its grid. {cause}"
