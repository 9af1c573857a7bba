"""`fit`: one panel."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from paneldpd.api.result import Fit
from paneldpd.core.search.subproblem import compile_ahead
from paneldpd.design.formula import terms_of
from paneldpd.estimation.estimate import estimate_panel
from paneldpd.estimators import choose_estimator
from paneldpd.options import Constraints, Options, as_list
from paneldpd.panel import Panel
from paneldpd.progress import progress
from paneldpd.reading.reader import read_panel


def fit(
    panel: Panel | pd.DataFrame | str | os.PathLike[str],
    gamma: float | str | None = None,
    *,
    frailty: str = "gamma",
    covariates: Sequence[str] | None = (),
    constraints: Constraints = (),
    baseline: str | None = None,
    knots: Sequence[float] | None = None,
    exposure: str | None = None,
    reference: Mapping[str, Any] | None = None,
    subproblem: str = "quadratic",
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
    unit: str = "subject",
    formula: str | None = None,
    dispersion: bool = False,
    shared_frailty: bool = True,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing: str = "error",
    strata: str | None = None,
    estimand: str = "survivors",
    zero_inflation: bool | str = False,
    joint: bool = False,
    frequency: str | None = None,
    covariance: str = "sandwich",
) -> Fit:
    """Fit panel counts, resisting mistyped counts and outlying subjects.

    Parameters
    ----------
    panel : Panel, path or table
        From `read_panel`, or anything that it reads without options.
    gamma : float or {"auto", "gsm", "iwj"}, optional
        Without it: maximum likelihood, after down-weighting what lies far beyond the data's own upper tail. With it:
        minimum density power divergence (DPD), from 0, the plain MLE, to 1. Larger is more robust and less efficient.
        The three rules choose the value.
    frailty : {"gamma", "lognormal", "correlated", "exponential", "none", "unspecified"}
        How subjects differ. "lognormal" has a longer tail than "gamma". "correlated" gives each of up to four event
        types a lognormal frailty. "exponential" is the paper's. "unspecified" is the two-step estimator, which lets
        follow-up and changing covariates depend on the frailty.
    covariates : list of str
        Columns, each of which gets an effect for each event type.
    constraints : str, function or list of these
        Text such as "total[cold] >= total[pneumonia]", or functions that take the parameters as a Series and return
        numbers that must be at least 0.
    baseline : {"power", "piecewise", "spline"}, optional
        a·t^b, a piecewise-constant rate, or a monotone cubic. The default is the first or, with estimand "marginal",
        the second.
    knots : list of float, optional
        Inner knots for the last two. The default is quantiles of the visit times.
    exposure : str, optional
        A positive column that multiplies the mean.
    reference : mapping, optional
        {column: level}. It sets the reference level, and makes a numeric column categorical.
    subproblem : {"quadratic", "linear"}
        The search's convex model. The second is the paper's, and slower.
    grid, pilots : list of float, optional
        The values of γ among which a rule chooses, and those from which IWJ starts.
    unit : {"subject", "count"}
        What DPD weighs: each subject, as in the paper, or each count, for which γ is 0.3 unless given.
    formula : str, optional
        In place of `covariates`, such as "treated * log(dose) + C(site) + `body weight`". Its functions are log, log2,
        log10, log1p, exp, sqrt, abs, center, scale, I, C, poly, bs and cr. `time` is the time since the origin, as in
        "treated + treated:I(time > 90)".
    dispersion : bool
        Make counts negative binomial given the frailty, so that they can vary more between visits.
    shared_frailty : bool
        If False, each event type has a frailty of its own. Neither this nor `dispersion` takes γ > 0.
    cluster : str or list of str, optional
        A column that groups subjects, such as their clinic, or several that make one label. Errors and resamples then
        go by cluster.
    weights : str, optional
        A column with each subject's sampling weight.
    missing : {"error", "drop"}
        "drop" leaves out rows that lack a value which the model needs, and `warnings` says whose.
    strata : str, optional
        A column with a survey's strata. Clusters are nested in them, so they may be numbered anew in each.
    estimand : {"survivors", "marginal"}
        For a panel read with `terminal`: effects on the event rate among those alive, or on the mean number of events,
        with none after a death (Ghosh and Lin's regression).
    zero_inflation : bool or str
        Let some subjects never be at risk: a constant share, or one whose log odds follow a formula. Rate ratios are
        then those of subjects at risk, while `marginal_means` and `contrasts` stay those of everyone.
    joint : bool
        For a panel read with `terminal`: model death too, with a hazard that has a power of the gamma frailty.
    frequency : str, optional
        A column with the number of subjects that each of the panel's subjects stands for.
    covariance : {"sandwich", "model"}
        Where every table's errors come from. The model's own hold only if its distribution is right.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data cannot identify the model, or the constraints cannot be read or met.

    References
    ----------
    Goswami and Mondal (2025), Inequality constrained minimum density power divergence estimation in panel count data.
    arXiv 2503.21534.

    Examples
    --------
    >>> from importlib.resources import files
    >>> import paneldpd
    >>> seizures = files("paneldpd") / "epilepsy.csv"
    >>> result = paneldpd.fit(seizures, covariates=["progabide", "lbase"], frailty="lognormal")
    >>> result.rate_ratios().round(2)
                        rate_ratio  lower  upper
    parameter
    progabide[seizure]        0.71   0.52   0.97
    lbase[seizure]            2.75   2.19   3.45
    """
    options = Options(
        frailty=frailty,
        covariates=as_list(covariates),
        constraints=constraints,
        baseline=baseline,
        knots=knots,
        exposure=exposure,
        reference=reference,
        subproblem=subproblem,
        unit=unit,
        formula=formula,
        dispersion=dispersion,
        shared_frailty=shared_frailty,
        cluster=cluster,
        weights=weights,
        missing=missing,
        strata=strata,
        estimand=estimand,
        zero_inflation=zero_inflation,
        joint=joint,
        frequency=frequency,
        covariance=covariance,
    )
    estimator = choose_estimator(gamma, options, has_grid=grid is not None)
    compile_ahead()
    if not isinstance(panel, Panel):
        terms_of(options)  # A fault in the formula comes before what it leads the reader to look for.
        panel = read_panel(panel, covariates=options.columns)
    with progress("Fitting (the first fit also compiles the engine)"):
        return Fit(estimate_panel(panel, options, estimator, grid=grid, pilots=pilots))
