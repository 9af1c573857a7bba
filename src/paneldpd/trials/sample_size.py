"""The size and power of a trial that compares two negative binomial rates.

A subject followed for a time t carries the information λt/(1 + κλt) about its arm's log rate. The variance of the log
rate ratio is taken under the alternative, which is the second approach of Zhu and Lakkis (2014).
"""

import math
import os
from collections.abc import Sequence
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.special import ndtr, ndtri

from paneldpd.errors import InputError, quoted
from paneldpd.options import PlanOptions, as_list, described

Values = float | Sequence[float] | None

_USUAL_POWER = 0.8
_MOST_DESIGNS = 10_000
_POSITIVE = (math.ulp(0), 1e12, "above 0")
_FROM_ZERO = (0, 1e12, "from 0 up")
_RANGES = {
    "frailty_variance": _FROM_ZERO,
    "accrual": _FROM_ZERO,
    "dropout": (0, 0.999, "from 0 to below 1, such as 0.1 for 10%"),
    "power": (1e-3, 1 - 1e-9, "between 0 and 1, such as 0.8 for 80%"),
    "alpha": (1e-12, 0.5, "above 0 and at most 0.5, such as 0.05 for a two-sided 5%"),
    "subjects": (2, 1e12, "from 2 up"),
}


class Design(NamedTuple):
    rate: float
    rate_ratio: float
    frailty_variance: float
    follow_up: float = 1.0
    accrual: float = 0.0
    dropout: float = 0.0
    allocation: float = 1.0
    margin: float = math.nan
    alpha: float = 0.05

    @property
    def effect(self) -> float:
        """The distance of the log rate ratio from the null hypothesis."""
        if math.isnan(self.margin) and self.rate_ratio == 1:
            raise InputError(
                "rate_ratio is 1, so there is no difference for a superiority trial to find. Give the ratio that you "
                "expect, such as 0.7, or a `margin` for non-inferiority."
            )
        if self.rate_ratio >= self.margin:
            raise InputError(
                f"rate_ratio is {self.rate_ratio:g}, which is not below the margin of {self.margin:g}, so no trial "
                "could show non-inferiority."
            )
        return abs(math.log(self.rate_ratio / (1 if math.isnan(self.margin) else self.margin)))

    def variance(self, control: float, treated: float) -> float:
        """Of the log rate ratio, with so many subjects in each arm."""
        in_control = control * self._information(self.rate)
        in_treated = treated * self._information(self.rate * self.rate_ratio)
        return 1 / in_control + 1 / in_treated

    def _information(self, rate: float) -> float:
        """A subject's mean: the integral, over each level of information, of the chance of staying to reach it."""
        kappa = self.frailty_variance
        longest = self.follow_up + self.accrual

        def information_by(time: float) -> float:
            return rate * time / (1 + kappa * rate * time)

        def chance_of_reaching(information: float) -> float:
            time = information / (rate * (1 - kappa * information))
            stays = (1 - self.dropout) ** (time / self.follow_up)
            if time <= self.follow_up or not self.accrual:
                return stays
            return stays * (longest - time) / self.accrual

        return float(quad(chance_of_reaching, 0, information_by(longest), points=[information_by(self.follow_up)])[0])


def sample_size(
    *,
    rate: Values = None,
    rate_ratio: Values = None,
    frailty_variance: Values = None,
    follow_up: Values = None,
    accrual: Values = None,
    dropout: Values = None,
    allocation: Values = None,
    margin: Values = None,
    alpha: Values = None,
    power: Values = None,
    subjects: Values = None,
    plot: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """The sample size, or the power, of a trial that compares two negative binomial rates.

    The test is Wald's, of the log rate ratio by maximum likelihood. Each number may be a list, and lists are crossed.
    `Fit.sample_size` takes the rate and the variance from a pilot study.

    Parameters
    ----------
    rate : float
        Events for a control subject in a unit of time.
    rate_ratio : float
        That expected of the treatment. With a margin, the default is 1.
    frailty_variance : float
        The negative binomial's dispersion κ: a count with mean m has the variance m + κm². 0 is Poisson.
    follow_up : float
        Each subject's time or, with `accrual`, the time after the last entry. The default is 1.
    accrual : float, optional
        Subjects enter evenly over this time, and all are followed to the trial's end.
    dropout : float, optional
        The share who leave within a time of `follow_up`, at a constant hazard.
    allocation : float
        Treated subjects for each control. The default is 1.
    margin : float, optional
        The rate ratio that a non-inferiority trial is to rule out.
    alpha : float
        The two-sided level, 0.05 unless given. Non-inferiority is tested on one side, at half of it.
    power : float
        The default is 0.8.
    subjects : int, optional
        In all. Give it in place of `power` to find the power.
    plot : path, optional
        Draw the power curves in this file, such as "power.png".

    Returns
    -------
    DataFrame
        A row for each design: its settings, the numbers of `control` and `treated` subjects, all the `subjects`, their
        `power`, and the `se` of the log rate ratio.

    References
    ----------
    Zhu and Lakkis (2014), Sample size calculation for comparing two negative binomial rates. Statistics in Medicine 33.

    Examples
    --------
    >>> import paneldpd
    >>> plan = paneldpd.sample_size(rate=2, rate_ratio=[0.5, 0.7], frailty_variance=1)
    >>> plan[["rate_ratio", "control", "treated", "power"]].round(3)
       rate_ratio  control  treated  power
    0         0.5       58       58  0.806
    1         0.7      199      199  0.801
    """
    options = PlanOptions(
        rate, rate_ratio, frailty_variance, follow_up, accrual, dropout, allocation, margin, alpha, power, subjects
    )
    values = _with_defaults({name: _checked(name, given) for name, given in vars(options).items() if given is not None})
    if math.prod(map(len, values.values())) > _MOST_DESIGNS:
        raise InputError(f"The lists of values make more than {_MOST_DESIGNS:,} designs. Shorten them.")
    table = pd.DataFrame([_row(**dict(zip(values, each, strict=True))) for each in product(*values.values())])
    if plot is not None:
        from paneldpd.trials.figures import save_power_curves  # Only drawing should wait for matplotlib.

        save_power_curves(table, plot)
    return table


def _with_defaults(values: dict[str, list[float]]) -> dict[str, list[float]]:
    if "subjects" in values and "power" in values:
        raise InputError("Give `power` to find the number of subjects, or `subjects` to find the power, but not both.")
    if "margin" in values:
        values.setdefault("rate_ratio", [1.0])
    if "subjects" not in values:
        values.setdefault("power", [_USUAL_POWER])
    for name in ("rate", "rate_ratio", "frailty_variance"):
        if name not in values:
            raise InputError(f"The sample size needs `{name}`. {described(PlanOptions)[name][1].help}.")
    return values


def _checked(name: str, given: Any) -> list[float]:
    least, most, words = _RANGES.get(name, _POSITIVE)
    values = as_list(given)
    for value in values or [given]:
        if not isinstance(value, Real) or isinstance(value, bool) or not least <= float(value) <= most:
            raise InputError(f"{name} is {quoted(value)}, but it must be a number {words}.")
    return [float(value) for value in values]


def _row(power: float = math.nan, subjects: float = math.nan, **settings: float) -> dict[str, float]:
    design = Design(**settings)
    critical = -ndtri(design.alpha / 2)
    if power <= design.alpha:
        raise InputError(f"power is {power:g}, but it must be above alpha, which is {design.alpha:g}.")
    if subjects % 1 > 0:
        raise InputError(f"subjects is {subjects:g}, but it must be a whole number.")
    if math.isnan(subjects):
        needed = design.variance(1, design.allocation) * ((critical + ndtri(power)) / design.effect) ** 2
        control = math.ceil(needed)
        treated = math.ceil(needed * design.allocation)
    else:
        control = int(np.clip(round(subjects / (1 + design.allocation)), 1, subjects - 1))
        treated = int(subjects) - control
    se = math.sqrt(design.variance(control, treated))
    sizes = {"control": control, "treated": treated, "subjects": control + treated}
    return {**design._asdict(), "target_power": power, **sizes, "power": ndtr(design.effect / se - critical), "se": se}
