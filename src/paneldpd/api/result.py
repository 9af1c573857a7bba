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
from paneldpd.inference.hypotheses import hypothesis_test, term_tests
from paneldpd.inference.order_tests import constraint_tests
from paneldpd.inference.unusual import unusual_subjects
from paneldpd.options import DEFAULT, DELTAS, IMPUTATIONS, GroupOptions, as_list
from paneldpd.panel import Panel
from paneldpd.prediction.forecast import next_interval
from paneldpd.prediction.groups import group_curves
from paneldpd.prediction.means import predict_with_warnings
from paneldpd.prediction.standardised import marginal_means
from paneldpd.progress import progress
from paneldpd.reports.settings import ReportSettings
from paneldpd.sensitivity.verdicts import Sensitivity
from paneldpd.summaries import cautions, printing
from paneldpd.trials.bands import with_bands
from paneldpd.trials.imputation import Imputer
from paneldpd.trials.pilot import pilot_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Seed = int | np.random.Generator | None


def _without_numpy_warnings(cls: type) -> Any:
    """An overflow or a 0/0 shows in the result, as ∞ or NaN with its reason. NumPy's own warning would only puzzle."""
    quietly = np.errstate(all="ignore")
    for name, member in list(vars(cls).items()):
        if isinstance(member, property):
            setattr(cls, name, property(quietly(member.__get__), doc=member.__doc__))
        elif callable(member):
            setattr(cls, name, quietly(member))
    return cls


@_without_numpy_warnings
class Fit:
    """What `fit` returns. The examples of its methods go on from this one, a trial of Thall and Vail (1990).

    Examples
    --------
    >>> from importlib.resources import files
    >>> import paneldpd
    >>> seizures = files("paneldpd") / "epilepsy.csv"
    >>> result = paneldpd.fit(seizures, 0, covariates=["progabide", "lbase"])
    >>> result.status
    'converged'
    """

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

    def covariance(self, kind: str | None = None, restricted: bool = False) -> pd.DataFrame:
        """The estimates' covariance matrix.

        Parameters
        ----------
        kind : {"sandwich", "model"}, optional
            From the data, or from the fitted model. The default is the fit's `covariance`.
        restricted : bool
            Give the paper's Σ/m, which has no variance across an active constraint.

        Returns
        -------
        DataFrame
            A row and a column for each parameter.

        Examples
        --------
        >>> result.covariance().loc["progabide[seizure]", "progabide[seizure]"].round(4).item()
        0.0239
        """
        estimate = self._estimate
        matrix = estimate.uncertainty_by(kind).covariance(estimate.spec.model.reported, restricted)[0]
        return pd.DataFrame(matrix, estimate.index, estimate.index)

    def summary(self, level: float = 0.95, covariance: str | None = None) -> pd.DataFrame:
        """The estimates, with intervals that hold on a constraint's boundary too.

        Parameters
        ----------
        level : float
            The confidence level.
        covariance : {"sandwich", "model"}, optional
            Whether the errors come from the data, or from the fitted model. The default is the fit's `covariance`.

        Returns
        -------
        DataFrame
            `estimate`, `se`, `lower` and `upper`, by parameter.

        Examples
        --------
        >>> result.summary().round(2)
                            estimate    se  lower  upper
        parameter
        a[seizure]              3.89  0.54   2.90   5.21
        b[seizure]              0.93  0.05   0.83   1.04
        progabide[seizure]     -0.28  0.15  -0.60   0.04
        lbase[seizure]          1.03  0.10   0.81   1.24
        frailty_variance        0.28  0.06   0.17   0.44
        """
        return self._estimate.summary(level, covariance)

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(effect) for each covariate and event type, with its interval.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            `rate_ratio`, `lower` and `upper`, by effect.

        Examples
        --------
        >>> result.rate_ratios().round(2)
                            rate_ratio  lower  upper
        parameter
        progabide[seizure]        0.75   0.55   1.04
        lbase[seizure]            2.79   2.25   3.45
        """
        return self._estimate.rate_ratios(level)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The rate ratios with their verdicts and sensitivity ranges.

        Where the data put an assumption in question and a rival analysis moves an effect, the range takes in that
        rival's interval, and the reason says so. The verdict is "lower", "higher" or "not significant" if all those
        analyses agree on that, and "sensitive" if they do not.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            `rate_ratio`, `lower`, `upper`, `p_value`, `verdict`, `reason`, `range_lower` and `range_upper`, by effect.

        Examples
        --------
        >>> result.effects()["verdict"].to_dict()
        {'progabide[seizure]': 'not significant', 'lbase[seizure]': 'higher'}
        """
        return self._sensitivity.effects(level)

    def sensitivity(self, level: float = 0.95) -> pd.DataFrame:
        """Each effect under each analysis that can matter here, the main one first, with what each `assumes`.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            `analysis`, `assumes`, `rate_ratio`, `lower`, `upper` and `p_value`, by effect.

        Examples
        --------
        >>> result.sensitivity().loc["progabide[seizure]", ["analysis", "rate_ratio"]].round(2)
                                       analysis  rate_ratio
        parameter
        progabide[seizure]                 main        0.75
        progabide[seizure]  early, up to time 4        0.79
        progabide[seizure]   late, after time 4        0.72
        """
        return self._sensitivity.table(level)

    def marginal_means(self, by: str, time: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """For each event type and level of `by`: the standardised `mean` up to `time`, and the `rate` per unit of time.

        Each is the average of all subjects' expected counts, were they all at that level with unit exposure. Subjects
        count by their exposure and any sampling weight. The errors allow for their covariates being a sample.

        Parameters
        ----------
        by : str
            A factor in the model.
        time : float, optional
            The default is the end of the observed window.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each event type and level. The mean and the rate each have an error and an interval.

        Examples
        --------
        >>> result.marginal_means("progabide")[["progabide", "time", "mean", "rate"]].round(1)
           progabide  time  mean  rate
        0          0   8.0  36.6   4.6
        1          1   8.0  27.7   3.5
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
        margin: float | None = None,
        bands: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The `rate_ratio` and the `difference` in standardised rates between levels of `by`, each with its verdict.

        Parameters
        ----------
        by : str
            A factor in the model.
        pairs : {"reference", "all"}
            Compare each level with the reference, or all pairs.
        adjust : {"none", "holm", "dunnett"}
            Adjusts the p-values and the intervals for each event type's comparisons. Holm's p-values come with
            Bonferroni's intervals. "dunnett" uses the largest t, which for all pairs is Tukey's method.
        within : str, optional
            A column of subgroups. Each gets its own contrasts, beside the `interaction_p_value`. The model is fitted
            again with the interaction if it lacks it.
        time : float, optional
            The rates are averages up to this time. The default is the end of the observed window.
        level : float
            The confidence level.
        margin : float, optional
            A rate ratio, for non-inferiority. `margin_p_value` is then the one-sided test that the ratio is at least
            this. It is below (1 − level)/2 where `upper` is below the margin.
        bands : mapping, optional
            Where to cut a numeric column of subgroups, such as {"age": [65, 75]}. A cut begins a band.

        Returns
        -------
        DataFrame
            A row for each event type, subgroup and pair of levels.

        Examples
        --------
        >>> result.contrasts("progabide")[["rate_ratio", "difference", "verdict"]].round(2)
           rate_ratio  difference          verdict
        0        0.75       -1.12  not significant
        """
        sensitivity, within = with_bands(self._sensitivity, within, bands)
        return contrasts(sensitivity, by, pairs, adjust, within, time, level, margin)

    def impute(
        self,
        by: str,
        assumption: str = "mar",
        *,
        until: float | str | None = None,
        imputations: int = IMPUTATIONS,
        rng: Seed = 0,
        adjust: str = "none",
        margin: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Multiple imputation of the events after dropout (Keene, Roger, Hartley and Kenward, 2014).

        This model is fitted to each completed data set, and the results are pooled by Rubin's rules. Nothing is
        imputed after a death.

        Parameters
        ----------
        by : str
            The factor of the arms. Its reference level is the reference arm.
        assumption : {"mar", "jump_to_reference", "copy_reference"}
            Those who leave go on at their own arm's rate (missing at random), or change to the reference arm's, or are
            taken to have been in that arm all along.
        until : float or str, optional
            The planned end of follow-up, or a column with each subject's. The default is the observed window's end.
        imputations : int
            The number of completed data sets.
        rng : int or numpy.random.Generator, optional
            The seed of the draws.
        adjust, margin, level
            As in `contrasts`.

        Returns
        -------
        DataFrame
            For each event type and arm against the reference: `rate_ratio`, `lower`, `upper` and `p_value`, and the
            `se` and Monte Carlo error `mcse` of the log ratio.

        Examples
        --------
        Had the trial been planned for ten weeks, every patient would lack two:

        >>> result.impute("progabide", "jump_to_reference", until=10)[["rate_ratio", "lower", "upper"]].round(1)
           rate_ratio  lower  upper
        0         0.8    0.6    1.1
        """
        options = GroupOptions(
            by, adjust=adjust, margin=margin, impute=[assumption], until=until, imputations=imputations
        )
        with progress("Imputing"):
            return Imputer(self._estimate, by, options, _seed(rng), level).under(assumption)

    def tipping_point(
        self,
        by: str,
        *,
        until: float | str | None = None,
        deltas: Sequence[float] = DELTAS,
        imputations: int = IMPUTATIONS,
        rng: Seed = 0,
        adjust: str = "none",
        margin: float | None = None,
        level: float = 0.95,
        plot: str | os.PathLike[str] | None = None,
    ) -> pd.DataFrame:
        """`impute` under "mar", with the rate after dropout multiplied by δ in every arm but the reference.

        Parameters
        ----------
        by, until, imputations, rng, adjust, margin, level
            As in `impute`.
        deltas : list of float
            The values of δ.
        plot : path, optional
            Draw the rate ratios against δ in this file, such as "tipping.png".

        Returns
        -------
        DataFrame
            The columns of `impute`, with a row for each `delta`. `tipping_delta` is the δ at which the interval reaches
            1, or the margin if there is one. It is interpolated, and is empty if that does not happen among `deltas`.

        Examples
        --------
        >>> result.tipping_point("progabide", until=10, deltas=[0.5, 1, 2])[["delta", "rate_ratio"]].round(1)
           delta  rate_ratio
        0    0.5         0.7
        1    1.0         0.8
        2    2.0         0.9
        """
        options = GroupOptions(by, adjust=adjust, margin=margin, until=until, imputations=imputations, deltas=deltas)
        with progress("Finding the tipping point"):
            table = Imputer(self._estimate, by, options, _seed(rng), level).tipping_point()
        if plot is not None:
            from paneldpd.trials.figures import save_tipping_point  # Only drawing should wait for matplotlib.

            save_tipping_point(table, options, level, plot)
        return table

    def sample_size(self, by: str | None = None, **design: Any) -> pd.DataFrame:
        """The size or the power of a new trial, with this study as its pilot.

        Parameters
        ----------
        by : str, optional
            The factor of the arms. The default is the model's first.
        design
            The arguments of `paneldpd.sample_size`. Unless they are given, `rate` is the reference arm's standardised
            rate, `frailty_variance` is this fit's, and `follow_up` is the observed window.

        Returns
        -------
        DataFrame
            A row for each design, as from `paneldpd.sample_size`.

        Examples
        --------
        >>> result.sample_size(rate_ratio=0.75)[["rate", "frailty_variance", "follow_up", "subjects"]].round(2)
           rate  frailty_variance  follow_up  subjects
        0  4.58              0.28        8.0       118
        """
        from paneldpd.trials.sample_size import sample_size  # Its quadrature is slow to import.

        return sample_size(**pilot_values(self._estimate, by, design))

    def test(self, hypothesis: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Robust tests, given the fit's constraints. A small p-value speaks against the hypothesis.

        Parameters
        ----------
        hypothesis : str or list of str, optional
            Written like a constraint, in which an effect is a log rate ratio. A list is tested jointly. Without one,
            each term is tested for no effect, jointly over a factor's levels.

        Returns
        -------
        DataFrame
            Wald's `statistic`, `df`, and a `p_value` that is fit for small groups. `as_ratio` restates a hypothesis
            about effects on the scale of rate ratios.

        Examples
        --------
        >>> result.test("b == 1").round(2)
                    statistic  df  p_value
        hypothesis
        b == 1           1.78   1      0.2
        """
        return term_tests(self._estimate) if hypothesis is None else hypothesis_test(self._estimate, hypothesis)

    def test_constraints(self) -> pd.DataFrame:
        """Two robust Wald-type tests with chi-bar-square p-values.

        A small p-value for "equality against order" is evidence for the order. A small one for "order
        against no restriction" means that the data contradict it.

        Returns
        -------
        DataFrame
            `statistic` and `p_value`, by test.

        Examples
        --------
        >>> ordered = paneldpd.fit(seizures, 0, covariates=["progabide", "lbase"], constraints="progabide <= 0")
        >>> ordered.test_constraints().round(2)
                                      statistic  p_value
        test
        equality against order             3.31     0.04
        order against no restriction       0.00     1.00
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

        Parameters
        ----------
        times : array or DataFrame, optional
            The default is a grid over the observed window.
        covariates : mapping or DataFrame, optional
            Values by column.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each event type and time, with the `mean`, `lower` and `upper`.

        Examples
        --------
        >>> result.predict([4, 8], {"progabide": 1}).round(1)
             event  time  mean   se  lower  upper
        0  seizure   4.0  10.7  1.3    8.3   13.9
        1  seizure   8.0  20.5  2.4   16.0   26.2
        """
        return predict_with_warnings(self._estimate, times, covariates, level)

    def predict_next(
        self, subject: object, end: float, covariates: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A subject's counts from its last visit to `end`, given its history, with the estimates taken as exact.

        Its exposure and covariates stay as at that visit, unless they are given or the time decides them.

        Parameters
        ----------
        subject
            Its label in the panel.
        end : float
            The end of the new interval.
        covariates : mapping, optional
            Values that hold in it.
        level : float
            The chance that the limits hold the count.

        Returns
        -------
        DataFrame
            The expected count of each event type, with its prediction limits.

        Examples
        --------
        >>> result.predict_next("1", end=10).round(1)
                 start  end  frailty  mean  lower  upper
        event
        seizure    8.0   10      1.1   3.2      0      8
        """
        return next_interval(self._estimate, subject, end, covariates, level)

    def unusual_subjects(self, rng: Seed = 0) -> pd.DataFrame:
        """Subjects by simulated tail probability, least first, each with the cell that is most to blame.

        `unusual` marks those that stand out at a false discovery rate of 5%.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed of the draws.

        Returns
        -------
        DataFrame
            A row for each subject.

        Examples
        --------
        >>> result.unusual_subjects().iloc[:2, :4]
                 tail_probability  unusual  total  expected_total
        subject
        25                0.00005     True    143       65.003817
        56                0.00005     True     51       19.180849
        """
        return unusual_subjects(self._estimate, np.random.default_rng(rng))

    def check(self, rng: Seed = 0) -> pd.DataFrame:
        """Checks of the model, each with its cure.

        They leave out what the screen excludes, unless this is the plain MLE. A DPD fit is checked through the
        default estimator's fit of its model.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed of the draws.

        Returns
        -------
        DataFrame
            `statistic`, `p_value`, `verdict`, `advice`, and the `setting` to try, by check.

        Examples
        --------
        >>> result.check().loc["within", ["verdict", "setting"]].tolist()
        ['fails', 'dispersion: true']
        """
        return check_table(run_checks(self._estimate, _seed(rng)))

    def bootstrap(self, samples: int = 1000, rng: Seed = None, scheme: str = "subjects") -> pd.DataFrame:
        """Refits to resampled data.

        γ stays fixed, and the default estimator screens each resample anew. A refit that fails has an empty row.

        Parameters
        ----------
        samples : int
            The number of refits.
        rng : int or numpy.random.Generator, optional
            The seed of the draws.
        scheme : {"subjects", "parametric"}
            Resample subjects, or clusters if there are any; or draw from the fit.

        Returns
        -------
        DataFrame
            A row for each refit, and a column for each parameter.

        Examples
        --------
        >>> result.bootstrap(200, rng=1)["progabide[seizure]"].std().round(2).item()
        0.17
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
        """The panel's rows, with each count's marginal mean in the column `expected`.

        Returns
        -------
        DataFrame
            `subject`, `event`, `start`, `end`, `count` and `expected`.

        Examples
        --------
        >>> result.fitted().head(2).round(1)
            subject    event  start  end  count  expected
        row
        2         1  seizure    0.0  2.0      5       3.4
        3         1  seizure    2.0  4.0      3       3.1
        """
        return self.panel.data.iloc[:, :5].assign(expected=self._estimate.means[self._estimate.spec.is_observed])

    def simulate(self, rng: Seed = None) -> Panel:
        """New counts from the fitted model, for the same subjects, visits and covariates.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed of the draws.

        Returns
        -------
        Panel
            Its `source` says that it is simulated.

        Examples
        --------
        >>> len(result.simulate(1).subjects)
        59
        """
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
        """Draw `predict`'s curves and bands.

        Parameters
        ----------
        covariates : mapping, optional
            Values by column.
        ax : matplotlib.axes.Axes, optional
            Pass the axes back in to add curves for other covariates.
        by : str, optional
            Draw each group's average curve instead.
        observed : bool
            Put `mean_curve` under the average curve of each group, of those who have the `covariates`, or of all.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> axes = result.plot(by="progabide", observed=True)
        >>> axes.get_xlabel()
        'Time'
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
        sample_size: Mapping[str, Any] | None = None,
        **trial: Any,
    ) -> Path:
        """Write the workflow's page, tables and figures, less the bootstraps and the paper's.

        Parameters
        ----------
        folder : path
            It is made if need be. An earlier report is replaced. Your own or edited files go to `earlier/`.
        labels : mapping, optional
            Words for columns, levels, event types, "time" and "subjects", such as
            {"trt": {0: "usual care", 1: "exercise"}, "adm": "admissions", "time": "years"}.
        by : str, optional
            The groups to compare. The default is the first covariate with few values.
        pairs, adjust, time
            As in `contrasts`.
        within : str or list of str, optional
            Columns of subgroups.
        title : str, optional
            The default is the data file's name.
        simulated : bool
            Label everything as simulated.
        sample_size : mapping, optional
            The arguments of the method `sample_size`, for a section with its table and power curves.
        trial
            `margin` and `bands`, as in `contrasts`. `impute`, a list of assumptions, and `tipping_point=True`, with
            their `until`, `imputations` and `deltas`. `first_event=True`, for the time to first event.

        Returns
        -------
        Path
            The page.

        Examples
        --------
        >>> result.report("seizures", labels={"time": "weeks"}).name
        'report.html'
        """
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(
                f"labels is {quoted(labels)}, but it must map names to words, as in {{'trt': 'Treatment'}}."
            )
        if not title:
            source = Path(self.panel.source)
            title = source.name if source.suffix else "Analysis of panel counts"
        if simulated and "simulated" not in title.lower():
            title += " (simulated)"
        groups = GroupOptions(by=by, pairs=pairs, adjust=adjust, within=as_list(within), time=time, **trial)
        settings = ReportSettings(
            title, simulated=simulated, labels=labels or {}, groups=groups, sample_size=sample_size
        )
        with progress("Writing the report") as show:
            from paneldpd.reports.folder import write_report  # Only a report should wait for its libraries.

            return write_report(self._estimate, Path(folder), settings, show)

    def __repr__(self) -> str:
        return printing.as_text(self._sensitivity)

    def _repr_html_(self) -> str:
        return printing.as_html(self._sensitivity)


def _warn(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=4)


def _seed(rng: Seed) -> int:
    """A whole number is the seed itself, so that it gives the samples that the workflow draws with it."""
    return int(rng) if isinstance(rng, int | np.integer) else int(np.random.default_rng(rng).integers(2**62))
