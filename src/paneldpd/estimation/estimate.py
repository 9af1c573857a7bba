"""All that a fit knows, as a value. Inference, predictions and reports read it, and `Fit` is its public face."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.families.choice import with_changes
from paneldpd.core.families.family import Need
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.screening.screen import Screening, screen
from paneldpd.core.search.misfit import flag_misfits
from paneldpd.core.search.scp import Solution, Status
from paneldpd.core.search.solver import Solver
from paneldpd.core.tuning.paper_rules import Choice
from paneldpd.core.uncertainty.covariance import normals_of, regular_point
from paneldpd.design.named_model import listed_constraints
from paneldpd.design.preparation import prepare
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError
from paneldpd.estimation.intervals import Uncertainty, require_covariance
from paneldpd.estimation.tuning import choose
from paneldpd.estimators import MLE, SCREENED, Estimator, Method
from paneldpd.options import FAMILY_OPTIONS, MARGINAL, SURVIVORS, Options
from paneldpd.panel import Panel


@dataclass(frozen=True, eq=False)
class Estimate:
    spec: Specification
    estimator: Estimator
    solver: Solver
    unrestricted: Solution
    solution: Solution  # Under the constraints.
    screening: Screening | None = None
    choice: Choice | None = None  # How a rule chose γ, if it did so for this very fit.
    _variants: dict[str, "Estimate"] = field(default_factory=dict, init=False, repr=False)

    @property
    def panel(self) -> Panel:
        return self.spec.panel

    @property
    def x(self) -> Array:
        """In the optimiser's coordinates, as a batch of one (1, p)."""
        return self.solution.x

    @property
    def spread(self) -> Array:
        """The family's part of x (size,)."""
        return self.x[0, self.spec.model.mean_size :]

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.spec.names, name="parameter")

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.spec.model.reported(self.x)[0], self.index, name="estimate")

    @cached_property
    def status(self) -> Status:
        checked = flag_misfits(self.solver, self.unrestricted, self.solution, self.estimator.gamma)
        return Status(checked.status[0])

    @property
    def status_name(self) -> str:
        return self.status.name.lower()

    @property
    def converged(self) -> bool:
        return self.status <= Status.AT_BOUND

    @property
    def objective(self) -> float:
        return float(self.solution.value[0] + self.solver.objective.constant(self.estimator.gamma))

    @cached_property
    def kkt_residual(self) -> float:
        return float(self.solver.kkt_residuals(self.solution, self.estimator.gamma)[0])

    @cached_property
    def means(self) -> Array:
        """Each count's marginal mean (cells,)."""
        return self.spec.model.marginal_means(self.x)[0]

    @cached_property
    def robustness(self) -> Array:
        """Each count's robustness weight (cells,). A typical one has 1."""
        with np.errstate(all="ignore"):
            return self.solver.objective.robustness_weights(self.x, self.solver.all_rows, self.estimator.gamma)[0]

    @property
    def screen_weights(self) -> RobustnessWeights:
        return self.screening.robustness if self.screening else RobustnessWeights.full(self.spec.model.layout)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.spec, self.solver, self.x, self.estimator.gamma, self.spec.options.covariance)

    @cached_property
    def unrestricted_uncertainty(self) -> Uncertainty:
        """For the tests of the constraints."""
        return replace(self.uncertainty, x=self.unrestricted.x)

    def uncertainty_by(self, kind: str | None) -> Uncertainty:
        return self.uncertainty if kind in (None, self.uncertainty.kind) else replace(self.uncertainty, kind=kind)

    def summary(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        intervals = self.uncertainty_by(kind).parameters(level)
        return pd.DataFrame({name: values[0] for name, values in intervals._asdict().items()}, self.index)

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        effects = self.summary(level).iloc[self.spec.effect_places.ravel()]
        with np.errstate(over="ignore"):
            return np.exp(effects[["estimate", "lower", "upper"]]).rename(columns={"estimate": "rate_ratio"})

    @cached_property
    def constraints(self) -> pd.DataFrame:
        """For each constraint its slack h(θ), whether it is active, and its multiplier λ in ∇V = λ·∇h."""
        system = self.spec.constraints
        if system is None:
            return pd.DataFrame(columns=["slack", "active", "multiplier"], index=pd.Index([], name="constraint"))
        x = regular_point(self.solver, self.x)
        scale = self.spec.model.scale(x)
        normals = normals_of(system.restrictions, x, scale, active=True)
        assert normals is not None
        # The optimiser's form of a constraint differs from the written one, and so does its multiplier.
        solved_slope = np.linalg.norm(differentiate(system.restrictions.function, x, scale)[1][0], axis=1)
        written_slope = np.linalg.norm(differentiate(system.differences, x, scale)[1][0], axis=1)
        columns = {
            "slack": system.differences(self.x)[0],
            "active": normals[0].any(axis=1),
            "multiplier": self.solution.multipliers[0] * solved_slope / np.where(written_slope > 0, written_slope, 1),
        }
        rows = pd.DataFrame(columns, pd.Index(system.texts, name="constraint"))
        return rows.groupby("constraint", sort=False).agg({"slack": "min", "active": "any", "multiplier": "sum"})

    @property
    def active_constraints(self) -> list[str]:
        return [text for text, active in self.constraints["active"].items() if active]

    @property
    def why_no_likelihood(self) -> str | None:
        if self.estimator.is_dpd:
            return "DPD is not a likelihood. Compare models with gamma 0, or with the default estimator."
        if not self.spec.family.has(Need.LIKELIHOOD):
            return f"{self.spec.family.lacks[Need.LIKELIHOOD]} Use `test` to compare models."
        if self.spec.options.weights:
            return "with sampling weights it is a pseudo-likelihood. Use `test` to compare models."
        if self.mle.solution.status[0] > Status.AT_BOUND:
            return "maximum likelihood found no maximum."
        return None

    @property
    def log_likelihood(self) -> float:
        if self.why_no_likelihood:
            raise InputError(f"This fit has no likelihood or AIC: {self.why_no_likelihood}")
        return -self.mle.objective * len(self.panel.subjects)

    @property
    def aic(self) -> float:
        normals = self.uncertainty.normals(active=False)
        fixed = 0 if normals is None else int(np.linalg.matrix_rank(normals[0], 1e-6))
        return -2 * self.log_likelihood + 2 * (self.spec.model.size - fixed)

    def with_estimand(self, table: pd.DataFrame) -> pd.DataFrame:
        """Where subjects die, a result must say which quantity it is."""
        if self.panel.endings is None:
            return table
        return table.assign(estimand=self.spec.options.estimand)

    @property
    def is_mle(self) -> bool:
        """Whether every count has its full weight."""
        return not self.estimator.is_dpd and not self.screen_weights.screened[0]

    @cached_property
    def mle(self) -> "Estimate":
        """The same model with nothing down-weighted. It is this very estimate if they are one."""
        return self if self.is_mle else self._by_likelihood(MLE)

    @cached_property
    def default_fit(self) -> "Estimate":
        """The default estimator's fit of the same model."""
        return self if self.estimator.screens else self._by_likelihood(SCREENED)

    @property
    def by_likelihood(self) -> "Estimate":
        """Itself or, for DPD, the default estimator's fit: what the tests of the model need."""
        return self.default_fit if self.estimator.is_dpd else self

    def variant(self, **changes: Any) -> "Estimate":
        """The likelihood's fit with some options changed, and without any setting that cannot go with them.

        Another family for the same rows keeps this fit's screen, and those constraints that it has the parameters for.
        """
        key = repr(changes)
        if key not in self._variants:
            base = self.by_likelihood
            options = with_changes(base.spec.options, **changes)
            before = base.spec.options
            same_rows = (options.estimand, options.joint) == (before.estimand, before.joint)
            needs_new_terms = options.zero_formula not in (None, before.zero_formula)
            if changes.keys() <= {*FAMILY_OPTIONS} and same_rows and not needs_new_terms:
                spec = base.spec.with_options(**changes)
                screening = base.screening
                same_tail = (options.frailty, options.zero_inflation) == (before.frailty, before.zero_inflation)
                if screening is not None and not same_tail:
                    screening = spec.with_own_tail(screening, spec.counts)
                self._variants[key] = base.refit(spec, screening)
            else:
                self._variants[key] = estimate_panel(base.spec.observed, options, base.estimator)
        return self._variants[key]

    def with_frailty(self, frailty: str) -> "Estimate":
        """Of the rate among survivors, which is all that a frailty describes."""
        of_survivors = self.other_estimand if self.spec.is_marginal else self
        return of_survivors.variant(frailty=frailty)

    @cached_property
    def other_estimand(self) -> "Estimate":
        """The same terms, for the marginal mean if this fit is of the rate among survivors, and the reverse."""
        options = self.spec.options
        changes: dict[str, Any] = {"estimand": SURVIVORS, "baseline": options.baseline_name}
        if not self.spec.is_marginal:
            baseline = None if options.baseline == "power" else options.baseline
            changes = {"estimand": MARGINAL, "frailty": "none", "baseline": baseline}
        # A constraint on the baseline, such as a constant rate, is no claim about the other estimand.
        effects = set(self.spec.terms.names)
        constraints = [
            text
            for text in listed_constraints(options)
            if isinstance(text, str) and self.spec.constraint_system([text]).heads <= effects
        ]
        return self.variant(**changes, constraints=constraints)

    def refit(self, spec: Specification, screening: Screening | None = None) -> "Estimate":
        """The same estimator for another model of the same rows, with the same screen unless another is given."""
        solver = spec.solver(spec.counts)
        return solve(spec.identified(solver, "This model"), solver, self.estimator, screening or self.screening)

    def without_constraints(self) -> "Estimate":
        """The unrestricted fit that came before this one."""
        spec = replace(self.spec, constraints=None)
        return replace(self, spec=spec, solver=self.solver.with_restrictions(None), solution=self.unrestricted)

    def constrained_by(self, texts: Sequence[str]) -> "Estimate":
        """Under those of its constraints alone."""
        if not texts or self.spec.constraints is None:
            return self.without_constraints()
        key = repr(texts)
        if key not in self._variants:
            spec = replace(self.spec, constraints=self.spec.constraints.only(texts))
            solver = self.solver.with_restrictions(spec.restrictions)
            solution = solver.restrict(self.unrestricted, self.estimator.gamma)
            self._variants[key] = replace(self, spec=spec, solver=solver, solution=solution)
        return self._variants[key]

    def _by_likelihood(self, estimator: Estimator) -> "Estimate":
        if self.estimator.method is not Method.COUNT_DPD:
            return solve(self.spec, self.solver, estimator)
        spec = self.spec.with_options(unit="subject")
        return solve(spec, spec.solver(spec.counts), estimator)


def estimate_panel(
    panel: Panel,
    options: Options,
    estimator: Estimator,
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
) -> Estimate:
    """If the estimator's rule has not chosen γ yet, it does so here."""
    spec, solver = prepare(panel, options)
    require_covariance(spec, options.covariance, estimator.is_dpd)
    if estimator.rule is None or not np.isnan(estimator.gamma):
        return solve(spec, solver, estimator)
    choice = choose(solver, [estimator.rule], grid, pilots)[estimator.rule]
    tuned = estimator.tuned({estimator.rule: float(choice.gamma[0])})
    return replace(solve(spec, solver, tuned), choice=choice)


def solve(spec: Specification, solver: Solver, estimator: Estimator, screening: Screening | None = None) -> Estimate:
    """The default estimator screens the counts, unless a `screening` of them is at hand."""
    if estimator.screens and screening is None:
        counts = solver.samples.counts
        screening = spec.with_own_tail(screen(spec.model.layout, counts), counts)
    if not estimator.is_dpd:
        weights = screening.robustness if screening else RobustnessWeights.full(spec.model.layout)
        solver = solver.with_objective(spec.family.objective(weights))
    unrestricted = solver.unrestricted(estimator.gamma)
    return Estimate(spec, estimator, solver, unrestricted, solver.restrict(unrestricted, estimator.gamma), screening)
