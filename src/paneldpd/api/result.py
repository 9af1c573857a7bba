"""`Fit`: the public face of an `Estimate`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd.contrasts.table import contrasts
from paneldpd.core.families.family import Need
from paneldpd.errors import InputError, quoted, require_choice
from paneldpd.estimation.down_weighted import down_weighted
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.bootstrap import few_units_warnings, refits
from paneldpd.inference.checks import check_table, run_checks
from paneldpd.inference.hypotheses import constraint_tests, hypothesis_test, term_tests
from paneldpd.inference.unusual import unusual_subjects
from paneldpd.options import DEFAULT, GroupOptions, as_list
from paneldpd.panel import Panel
from paneldpd.prediction.forecast import next_interval
from paneldpd.prediction.groups import group_curves
from paneldpd.prediction.means import predict_with_warnings
from paneldpd.prediction.standardised import marginal_means
from paneldpd.sensitivity.verdicts import Sensitivity
from paneldpd.summaries import cautions, printing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Seed = int | np.random.Generator | None


class Fit:
    """What `fit` returns."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._sensitivity = Sensitivity(estimate)

    @property
    def panel(self) -> Panel:
        """The data that were fitted."""
        return self._estimate.spec.observed

    @property
    def gamma(self) -> float:
        """The value that was given or chosen, or 0 by default."""
        return self._estimate.estimator.gamma

    @property
    def params(self) -> pd.Series:
        return self._estimate.params

    @property
    def status(self) -> str:
        """converged, at_bound, not_identified, not_converged, infeasible or misfit."""
        return self._estimate.status_name

    @property
    def converged(self) -> bool:
        """Whether this is a minimum that describes the data. One at a bound is, and `warnings` names the parameter."""
        return self._estimate.converged

    @property
    def objective(self) -> float:
        """The mean of V over subjects, or the mean negative log-likelihood at γ = 0.

        With an unspecified frailty, that likelihood is of the counts given each subject's totals.
        """
        return self._estimate.objective

    @property
    def log_likelihood(self) -> float:
        """The model's maximum on all the data, with all its constants.

        For the default estimator too nothing is left out of it, so that models are compared on the same counts.
        """
        return self._estimate.log_likelihood

    @property
    def aic(self) -> float:
        """−2·`log_likelihood`, plus twice the number of parameters that the equalities leave free."""
        return self._estimate.aic

    @property
    def knots(self) -> list[float]:
        return self._estimate.spec.model.baseline.knots.tolist()

    @property
    def constraints(self) -> pd.DataFrame:
        """For each constraint its slack h(θ), whether it is active, and its multiplier λ in ∇V = λ·∇h."""
        return self._estimate.constraints

    @property
    def active_constraints(self) -> list[str]:
        return self._estimate.active_constraints

    @property
    def kkt_residual(self) -> float:
        """The largest breach of stationarity or feasibility, free of units. Near 0 at a solution."""
        return self._estimate.kkt_residual

    @property
    def tuning(self) -> pd.Series | None:
        """The criterion for each γ, if a rule chose it. The least wins. The default estimator has only γ = 0."""
        estimator = self._estimate.estimator
        choice = self._estimate.choice
        if estimator.screens:
            return pd.Series([self.objective], pd.Index([self.gamma], name="gamma"), name=DEFAULT)
        if choice is None:
            return None
        return pd.Series(choice.criterion[0], pd.Index(choice.grid, name="gamma"), name=estimator.rule)

    @property
    def warnings(self) -> list[str]:
        """What to know before quoting the fit, with every result that a rival analysis moves."""
        return cautions.all_warnings(self._sensitivity)

    @property
    def set_aside(self) -> pd.DataFrame:
        """The counts and subjects that were down-weighted, and why. `say` is the robustness weight, typically 1."""
        return down_weighted(self._estimate)

    def covariance(self, kind: str = "sandwich", restricted: bool = False) -> pd.DataFrame:
        """The estimates' covariance: "sandwich" from the data, or "model" from the fitted model.

        With `restricted` it is the paper's Σ/m, which has no variance across an active constraint.
        """
        estimate = self._estimate
        matrix = estimate.uncertainty_by(kind).covariance(estimate.spec.model.reported, restricted)[0]
        return pd.DataFrame(matrix, estimate.index, estimate.index)

    def summary(self, level: float = 0.95, covariance: str = "sandwich") -> pd.DataFrame:
        """estimate, se, lower and upper for each parameter. The intervals hold on a constraint's boundary too."""
        return self._estimate.summary(level, covariance)

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(effect) for each covariate and event type, with its interval."""
        return self._estimate.rate_ratios(level)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The rate ratios with their `p_value`, `verdict` and `reason`.

        The verdict is "lower", "higher" or "not significant", unless the data put an assumption in question and a rival
        analysis then disagrees. It is then "sensitive", and the reason gives both estimates and what to do.
        """
        return self._sensitivity.effects(level)

    def sensitivity(self, level: float = 0.95) -> pd.DataFrame:
        """Each effect under each analysis that can matter here, the main one first, with what each `assumes`."""
        return self._sensitivity.table(level)

    def marginal_means(self, by: str, time: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """For each event type and level of `by`: the standardised `mean` up to `time`, and the `rate` per unit of time.

        Each is the average of all subjects' expected counts, were they all at that level with unit exposure. The errors
        allow for their covariates being a sample. `time` is the end of the observed window unless it is given.
        """
        table = marginal_means(self._estimate, by, time, level)
        _warn(cautions.of_standardised_means(self._sensitivity, table["time"].iloc[0]))
        return table

    def contrasts(
        self,
        by: str,
        pairs: str = "reference",
        adjust: str = "none",
        within: str | None = None,
        *,
        time: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The `rate_ratio` and the `difference` in standardised rates between levels of `by`, each with its verdict.

        Args:
            by: A factor in the model.
            pairs: Each level against the "reference", or "all" pairs.
            adjust: "holm" or "dunnett" adjusts the p-values and the intervals for each event type's comparisons.
                Holm's p-values come with Bonferroni's intervals.
            within: A column of subgroups. Each gets its own contrasts, beside the `interaction_p_value`. The model is
                fitted again with the interaction if it lacks it.
            time: The rates are averages up to this time, which is the end of the observed window unless it is given.
            level: Of the intervals.
        """
        return contrasts(self._sensitivity, by, pairs, adjust, within, time, level)

    def test(self, hypothesis: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Robust tests, given the fit's constraints: Wald's `statistic`, `df`, and a `p_value` fit for small groups.

        Without a hypothesis, that each term has no effect, jointly over a factor's levels. A hypothesis is written like
        a constraint, and a list is tested jointly. A small p-value speaks against it.
        """
        return term_tests(self._estimate) if hypothesis is None else hypothesis_test(self._estimate, hypothesis)

    def test_constraints(self) -> pd.DataFrame:
        """Two robust Wald-type tests with chi-bar-square p-values.

        A small p-value for "equality against order" is evidence for the order. A small one for "order
        against no restriction" means that the data contradict it.
        """
        return constraint_tests(self._estimate)

    def predict(
        self,
        times: ArrayLike | pd.DataFrame | None = None,
        covariates: Mapping[str, Any] | pd.DataFrame | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Expected counts from the window's start to each time, with pointwise bands.

        Either argument may be a table of new rows, with covariates, the exposure, and perhaps `time`, `start` and
        `event`. Covariates that are not given stand at their averages, and the exposure at 1. Terms of time, and
        columns that the time decides, follow it. A warning says what is assumed of any other path. The means leave
        out what `set_aside` lists.
        """
        return predict_with_warnings(self._estimate, times, covariates, level)

    def predict_next(
        self, subject: object, end: float, covariates: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A subject's counts from its last visit to `end`, given its history, with the estimates taken as exact.

        Its exposure and covariates stay as at that visit, unless they are given or the time decides them.
        """
        return next_interval(self._estimate, subject, end, covariates, level)

    def unusual_subjects(self, rng: Seed = 0) -> pd.DataFrame:
        """Subjects by simulated tail probability, least first, each with the cell that is most to blame.

        `unusual` marks those that stand out at a false discovery rate of 5%.
        """
        return unusual_subjects(self._estimate, np.random.default_rng(rng))

    def check(self, rng: Seed = 0) -> pd.DataFrame:
        """A row for each check of the model: `p_value`, `verdict`, `advice`, and the `setting` to try.

        They leave out what the screen excludes, unless this is the plain MLE. A DPD fit is checked through the
        default estimator's fit of its model.
        """
        return check_table(run_checks(self._estimate, _seed(rng)))

    def bootstrap(self, samples: int = 1000, rng: Seed = None, scheme: str = "subjects") -> pd.DataFrame:
        """The parameters of each refit, to resampled "subjects" (or clusters), or to "parametric" draws from the fit.

        γ stays fixed, and the default estimator screens each resample anew. A refit that fails has an empty row.
        """
        require_choice("scheme", scheme, ("subjects", "parametric"))
        if not isinstance(samples, int | np.integer) or isinstance(samples, bool) or samples < 1:
            raise InputError(f"samples is {quoted(samples)}, but it must be a whole number from 1 up.")
        if not self.converged:
            raise InputError(f"The fit failed ({self.status}), so it cannot be bootstrapped.")
        if scheme == "parametric":
            self._estimate.spec.family.require(Need.PARAMETRIC_BOOTSTRAP, "The parametric bootstrap")
        else:
            _warn(few_units_warnings(self._estimate.spec.model.layout))
        table = refits(self._estimate, scheme, _seed(rng), int(samples))
        failed = int(table.isna().any(axis=1).sum())
        if failed:
            _warn([f"{failed:,} of {samples:,} refits found no minimum, and their rows are empty."])
        return table

    def fitted(self) -> pd.DataFrame:
        """The panel's rows, with each count's marginal mean in the column `expected`."""
        return self.panel.data.iloc[:, :5].assign(expected=self._estimate.means[self._estimate.spec.is_observed])

    def simulate(self, rng: Seed = None) -> Panel:
        """New counts from the fitted model, for the same subjects, visits and covariates."""
        estimate = self._estimate
        spec = estimate.spec
        spec.family.require(Need.DISTRIBUTION, "simulate")
        means = spec.model.cell_means(estimate.x)[0]
        counts = spec.family.draw(np.random.default_rng(rng), estimate.spread, spec.model.layout, means)[
            spec.is_observed
        ]
        source = f"Simulated from a fit to {self.panel.source}"
        return replace(self.panel, data=self.panel.data.assign(count=counts), source=source, notes=(), warnings=())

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

        given = dict(covariates or {})
        if by is not None or observed:
            return draw_curves(group_curves(self._estimate, by, observed, given), ax)
        label = ", ".join(f"{name} = {value}" for name, value in given.items())
        return draw_curves(self.predict(covariates=given).assign(group=label, kind="fitted"), ax)

    def report(
        self,
        folder: str | os.PathLike[str],
        labels: Mapping[Any, Any] | None = None,
        *,
        by: str | None = None,
        pairs: str = "reference",
        adjust: str = "none",
        within: str | Sequence[str] | None = None,
        time: float | None = None,
        title: str | None = None,
        simulated: bool = False,
    ) -> Path:
        """Write the workflow's page, tables and figures, less the bootstraps and the paper's. Returns the page's path.

        Args:
            folder: It is made if need be. Files of an earlier report there are replaced.
            labels: Words for columns, levels, event types, "time" and "subjects", such as
                {"trt": {0: "usual care", 1: "exercise"}, "adm": "admissions", "time": "years"}.
            by: The groups to compare. The default is the first covariate with few values.
            pairs: As in `contrasts`, as are `adjust` and `time`.
            within: One or more columns of subgroups.
            title: The default is the data file's name.
            simulated: Label everything as simulated.
        """
        from paneldpd.reports.folder import write_report  # Only a report should wait for its libraries.
        from paneldpd.reports.settings import ReportSettings

        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(
                f"labels is {quoted(labels)}, but it must map names to words, as in {{'trt': 'Treatment'}}."
            )
        if not title:
            source = Path(self.panel.source)
            title = source.name if source.suffix else "Analysis of panel counts"
        if simulated and "simulated" not in title.lower():
            title += " (simulated)"
        groups = GroupOptions(by=by, pairs=pairs, adjust=adjust, within=as_list(within), time=time)
        settings = ReportSettings(title, simulated=simulated, labels=labels or {}, groups=groups)
        return write_report(self._estimate, Path(folder), settings)

    def __repr__(self) -> str:
        return printing.as_text(self._sensitivity)

    def _repr_html_(self) -> str:
        return printing.as_html(self._sensitivity)


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=3)


def _seed(rng: Seed) -> int:
    """A whole number is the seed itself, so that it gives the samples that the workflow draws with it."""
    return int(rng) if isinstance(rng, int | np.integer) else int(np.random.default_rng(rng).integers(2**62))
