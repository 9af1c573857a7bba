"""Checks of a model, each of which names a cause and the option that cures it.

Those of the mean are score tests that hold whatever the counts' law, so that extra variation cannot raise a false
alarm about it. Those of the law draw from the fitted model. All leave out what has no say.
"""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.objectives.likelihood import Likelihood, RobustnessWeights
from paneldpd.core.search.scp import Status
from paneldpd.core.uncertainty.residuals import LEAST_P, Test, basis, score_test, whitened
from paneldpd.design.specification import Specification, with_distribution
from paneldpd.errors import InputError
from paneldpd.inference.bootstrap import batches, from_model
from paneldpd.inference.draws import p_values
from paneldpd.inference.goodness import GoodnessOfFit

FAILS, DOUBTFUL = 0.01, 0.05  # There are several checks, so one at 5% is not rare.
SAMPLES = 199
_PERIODS = 6
_STILL_VALID = "Sandwich intervals for the effects allow for that, but prediction limits and simulations do not."


class Check(NamedTuple):
    name: str
    statistic: float
    p_value: float
    cause: str
    cure: Mapping[str, Any]  # Options to change.

    @property
    def beyond_dpd(self) -> bool:
        return self.cure.get("dispersion", False) or not self.cure.get("shared_frailty", True)


def check_table(checks: list[Check]) -> pd.DataFrame:
    table = (
        pd.DataFrame(checks, columns=Check._fields).astype({"p_value": float}).set_index("name").rename_axis("check")
    )
    p_value, settings = table["p_value"], [setting_text(cure) for cure in table["cure"]]
    verdict = np.select(
        [p_value <= FAILS, p_value <= DOUBTFUL, p_value > DOUBTFUL], ["fails", "doubtful", "passes"], "not tested"
    )
    advice = [f"{cause} Try {line}" if line else cause for cause, line in zip(table["cause"], settings, strict=True)]
    words = pd.DataFrame({"advice": advice, "setting": settings}, table.index).where(p_value <= DOUBTFUL, "")
    return table[["statistic", "p_value"]].assign(verdict=verdict).join(words)


def setting_text(changes: Mapping[str, Any]) -> str:
    """As a line of a configuration."""
    return ", ".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in changes.items())


@dataclass(frozen=True)
class Checker:
    """Of the likelihood's estimate x (1, p), in which the data had `say`."""

    spec: Specification
    x: Array
    robustness: RobustnessWeights

    def all(self, seed: int) -> list[Check]:
        with np.errstate(all="ignore"):
            return [self.trend(), *self.forms(), *self.laws(seed), *self.types(), *self.visits()]

    def trend(self) -> Check:
        test, options = self._test(self._periods, self._schedule), self.spec.options
        cure: dict[str, Any] = {"baseline": "spline"}
        if options.baseline != "power" or len(np.unique(self.spec.model.layout.ends)) <= _PERIODS:
            ends = np.quantile(self.spec.model.layout.cell_end, np.arange(1, 12) / 12, method="inverted_cdf")
            knots = np.unique(ends[ends < self.spec.model.layout.ends.max()]).tolist()
            cure = {"baseline": "piecewise", "knots": knots}
        return Check("trend", test.statistic, test.p_value, "The counts do not follow the baseline over time.", cure)

    def forms(self) -> Iterator[Check]:
        """Whether a numeric covariate's rank, and the square of that, add to its terms."""
        for name, covariate in self.spec.terms.covariates.items():
            if covariate.levels is not None or (values := self._data[name]).nunique() < 3:
                continue
            rank = values.rank(pct=True).to_numpy() - 0.5
            test, form = (
                self._test(bends := np.stack([rank, rank**2])),
                "C({})" if values.nunique() < 6 else "cr({}, df=3)",
            )
            if test.p_value <= DOUBTFUL and values.min() >= 0:
                logs = np.log(values.to_numpy() + (values.min() == 0))[None]
                if self._test(logs).p_value <= DOUBTFUL and not self._test(bends, logs).p_value <= FAILS:
                    form = "log({})" if values.min() > 0 else "log1p({})"
            cause = f"The log rate does not follow {name} in the form that the model gives it."
            yield Check(f"form of {name}", test.statistic, test.p_value, cause, self._reformed(name, form))

    def laws(self, seed: int) -> Iterator[Check]:
        spec, options, goodness = self.spec, self.spec.options, GoodnessOfFit(self.spec.model, self._say, by_type=True)
        simulated = []
        for numbers in batches(spec, range(1, SAMPLES + 1), "Checks"):
            solver = spec.solver(drawn := from_model(spec, self.x, seed, numbers), robustness=self.robustness)
            start = np.repeat(self.x, len(drawn), axis=0)
            refit = solver.restrict(solver.unrestricted(0.0, start=start), 0.0)
            simulated.append(goodness.statistics(drawn, refit.x)[refit.status <= Status.AT_BOUND])
        table = p_values(goodness.statistics(self._counts, self.x)[0], np.concatenate(simulated)).set_index("statistic")
        between, within = (
            partial(Check, name, table.loc[name, "value"], table.loc[name, "p_value"]) for name in ("between", "within")
        )
        if options.frailty == "gamma":
            cause = (
                "Subjects differ in a way that a gamma frailty does not describe. Cure any other fault first, and then "
                f"look for a missing covariate. {_STILL_VALID}"
            )
            yield between(cause, {})
        else:
            cause = f"Subjects do not differ as frailty '{options.frailty}' says."
            yield between(cause, {"frailty": "gamma"})
        if len(spec.model.layout.series.first) == spec.model.layout.cells:
            return
        if options.dispersion:
            yield within(f"Counts vary between visits in a way that the dispersion misses. {_STILL_VALID}", {})
        else:
            cause = "A subject's counts vary between visits more than Poisson counts do."
            yield within(cause, {"dispersion": True})

    def types(self) -> Iterator[Check]:
        """Vuong's test of the other choice of `shared_frailty`. Both get a dispersion, which could pass for either."""
        layout, shared = self.spec.model.layout, self.spec.options.shared_frailty
        if layout.events == 1 or self.spec.options.frailty == "none":
            return
        values = []
        for choice in (shared, not shared):
            spec = with_distribution(
                self.spec, shared_frailty=choice, dispersion=len(layout.series.first) < layout.cells
            )
            solver = spec.solver(self._counts, robustness=self.robustness)
            solution = solver.fit(0.0)
            assert isinstance(solver.objective, Likelihood)
            values.append(solver.objective.values(solution.x, solver.all_rows)[0])
            values[-1] *= 1 if solution.status[0] <= Status.AT_BOUND else np.nan
        gains = layout.unit_sums((values[0] - values[1]) * (1 if layout.weights is None else layout.weights))
        # Where the two laws nearly coincide, the spread of the gains says nothing, so it has a floor.
        z = (gains.sum() - shared * (layout.events - 1)) / np.sqrt(max(len(gains) * gains.var(), 1))
        cause = (
            "Subjects who are prone to one event type are not as prone to the others as one shared frailty says."
            if shared
            else "Subjects who are prone to one event type are prone to the others too."
        )
        yield Check("types", z, max(ndtr(-z), LEAST_P), cause, {"shared_frailty": not shared})

    def visits(self) -> Iterator[Check]:
        if len(self._schedule) and (test := self._test(self._schedule, self._periods)).df:
            cause = (
                "The rate goes with how often or how long a subject was seen, so visits may be informative. No option "
                "cures that. Adjust for what drives the visits, and report it as a limit on every estimate."
            )
            yield Check("visits", test.statistic, test.p_value, cause, {})

    @property
    def _data(self) -> pd.DataFrame:
        assert self.spec.panel
        return self.spec.panel.data

    @cached_property
    def _counts(self) -> Array:
        return self._data["count"].to_numpy()[None]

    @cached_property
    def _say(self) -> Array:
        return self.robustness.counts[0] * self.spec.model.layout.to_cells(self.robustness.subjects[0])

    @cached_property
    def _periods(self) -> Array:
        period = self.spec.model.layout.periods(_PERIODS)
        return 1.0 * (period == np.arange(period.max() + 1)[:, None])

    @cached_property
    def _schedule(self) -> Array:
        """The logs of an interval's length, and of its subject's visits and follow-up, where they vary in a period."""
        layout, series = self.spec.model.layout, self.spec.model.layout.series
        length, period = (self._data["end"] - self._data["start"]).to_numpy(), self._periods.argmax(axis=0)
        whole = (np.repeat(part, series.length) for part in (series.length, np.add.reduceat(length, series.first)))
        rows = np.log([length, *whole])
        if (
            len(layout.ends) == len(np.unique(layout.ends)) <= layout.cells / 20
        ):  # One calendar, on which lengths are no choice.
            rows = rows[1:]
        rows -= (group_sums(rows, period, len(self._periods)) / np.maximum(self._periods.sum(axis=1), 1))[:, period]
        return rows[rows.std(axis=1) > 1e-6]

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """The residuals, and the model's own slopes."""
        model, layout = self.spec.model, self.spec.model.layout
        residuals = whitened(model, self.x, self._say, self._counts / model.cell_means(self.x) - 1)[0]
        return residuals, self._by_type(model.slopes(self.x, layout.design_cell)[0])

    def _by_type(self, rows: Array) -> Array:
        layout = self.spec.model.layout
        each = np.vstack([rows * (layout.cell_event == event) for event in range(layout.events)])
        return whitened(self.spec.model, self.x, self._say, each)

    def _test(self, added: Array, given: Array | None = None) -> Test:
        (residuals, fitted), layout = self._whitened, self.spec.model.layout
        fitted = fitted if given is None or not len(given) else np.vstack([fitted, self._by_type(given)])
        unit = np.arange(layout.subjects) if layout.cluster is None else layout.cluster
        return score_test(residuals, basis(fitted), self._by_type(added), layout.to_cells(unit))

    def _reformed(self, name: str, form: str) -> dict[str, str]:
        """The formula with `form` of a column in place of the one form that it has."""

        def written(column: str) -> str:
            return column if column.isidentifier() else f"`{column}`"

        terms = self.spec.terms
        formula = self.spec.options.formula or " + ".join(map(written, terms.covariates))
        labels = {factor.label for term in terms.terms for factor in term if name in dict(factor.inputs)}
        old = re.escape(labels.pop().replace(name, written(name))).replace(r"\ ", r"\s*")
        new = form.format(written(name))
        changed = re.sub(rf"(?<![\w.`]){old}(?![\w.`(])", lambda _: new, formula, flags=re.IGNORECASE)
        return {} if labels or changed == formula or new in formula else {"formula": changed}


def require_checkable(converged: bool, status: str) -> None:
    if not converged and status != "misfit":
        raise InputError(f"The likelihood's fit of this model failed ({status}), so it cannot be checked.")
