"""Every option of the model, defined once: name, type, default and help.

The command line and the workflow are built from these. A test holds the signature of `fit`,
the configuration's schema and the starter configuration to them. Nothing numerical is imported here.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, NamedTuple

from paneldpd.errors import InputError, quoted, require_choice

Function = Callable[[Any], Any]
Constraints = str | Function | Sequence[str | Function] | None

RULES = ("auto", "gsm", "iwj")  # They choose γ for the paper's estimator.
DEFAULT = "default"  # The estimator that is used when no γ is given.
UNSPECIFIED = "unspecified"  # The frailty of the two-step estimator.
MARGINAL = "marginal"  # The estimand that counts no events after a death.
SURVIVORS = "survivors"
# The options that choose the family.
FAMILY_OPTIONS = ("frailty", "unit", "dispersion", "shared_frailty", "estimand", "zero_inflation", "joint")
ASSUMPTIONS = {"mar": "missing at random", "jump_to_reference": "jump to reference", "copy_reference": "copy reference"}
IMPUTATIONS = 100
DELTAS = (1, 1.25, 1.5, 2, 3, 5)
_LARGEST_DELTA = 1000
TIME = "time"  # In a formula, the time since the origin, unless a covariate has this name.
# A name in backticks, or a bare one that is not a function, a keyword, a truth value or part of a number or a string.
_FORMULA_WORD = re.compile(
    r"""`(?P<quoted>[^`]+)`|"[^"]*"|'[^']*'|"""
    r"""(?<![\w.])(?!True\b|False\b)(?P<bare>[^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))"""
)


class Option(NamedTuple):
    kind: str  # text, texts, count, number, numbers, time, flag, switch (a flag or text) or mapping
    value: str  # What the command line's help calls a value.
    help: str
    choices: Sequence[str] = ()


def option(default: Any, kind: str, value: str, help: str, choices: Sequence[str] = ()) -> Any:
    return field(default=default, metadata={"option": Option(kind, value, help, choices)})


def choice(default: str | None, choices: str, help: str) -> Any:
    return option(default, "text", "", help, choices.split())


def column(what: str) -> Any:
    return option(None, "text", "COLUMN", f"The column of {what}")


def described(group: type) -> dict[str, tuple[Any, Option]]:
    """Each option's default and description."""
    return {each.name: (each.default, each.metadata["option"]) for each in fields(group)}


def as_list(values: Any) -> list[Any]:
    """An option that takes several values also takes one, or None."""
    if values is None:
        return []
    return [values] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)


def require_choices(options: Any) -> None:
    for name, (default, about) in described(type(options)).items():
        if about.choices and getattr(options, name) is not default:
            require_choice(name, getattr(options, name), about.choices)


@dataclass(frozen=True)
class Options:
    """Everything about the model but γ."""

    frailty: str = choice("gamma", "gamma exponential none unspecified lognormal correlated", "How subjects differ")
    covariates: Sequence[str] = option((), "texts", "COLUMN", "The columns that get an effect for each event type")
    constraints: Constraints = option((), "texts", "TEXT", 'Constraints, each in quotes, such as "a[x] >= a[y]"')
    baseline: str | None = choice(None, "power piecewise spline", "The shape of the mean over time, usually power")
    knots: Sequence[float] | None = option(None, "numbers", "TIME", "Inner knots of a piecewise or spline baseline")
    exposure: str | None = option(None, "text", "COLUMN", "A positive column that multiplies the mean")
    reference: Mapping[str, Any] | None = option(
        None, "mapping", "COLUMN=LEVEL", "The reference level of each categorical covariate"
    )
    subproblem: str = choice("quadratic", "quadratic linear", "The optimiser's convex subproblem")
    unit: str = choice("subject", "subject count", "What DPD weighs: a subject's whole vector, or each count")
    formula: str | None = option(None, "text", "TEXT", 'In place of covariates, such as "treated * log(dose) + site"')
    dispersion: bool = option(False, "flag", "", "Let counts vary between visits by more than Poisson counts do")
    shared_frailty: bool = option(True, "flag", "", "Whether a subject has one frailty for all event types")
    cluster: str | Sequence[str] | None = option(
        None, "texts", "COLUMN", "The column of clusters of subjects, such as clinics, or several that make one label"
    )
    weights: str | None = column("each subject's sampling weight")
    missing: str = choice("error", "error drop", "What to do with a row that lacks a value which the model needs")
    strata: str | None = column("a survey's strata. Clusters are nested in them")
    estimand: str = choice(SURVIVORS, "survivors marginal", "With a terminal event, what the effects act on")
    zero_inflation: bool | str = option(
        False,
        "switch",
        "FORMULA",
        "Let some subjects never be at risk: a constant share, or one that follows a formula",
    )
    joint: bool = option(False, "flag", "", "With a terminal event, let the frailty act on the hazard of death too")
    frequency: str | None = column("the number of subjects that each row stands for")
    covariance: str = choice("sandwich", "sandwich model", "Whether errors come from the data, or from the model")

    @property
    def columns(self) -> list[str]:
        """Those that the model names, so that the reader does not take them for counts."""
        names: list[str | None] = [*as_list(self.covariates)]
        right_sides = [re.sub(r"^[^`]*~", "", formula or "") for formula in (self.formula, self.zero_formula)]
        for word in _FORMULA_WORD.finditer(" + ".join(right_sides)):
            if word["bare"] not in ("start", "end"):
                names.append(word["quoted"] or word["bare"])
        names += [self.exposure, self.weights, self.strata, self.frequency]
        names += [name for name in as_list(self.cluster) if name != "subject"]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def zero_formula(self) -> str | None:
        return self.zero_inflation if isinstance(self.zero_inflation, str) else None

    @property
    def baseline_name(self) -> str:
        """Deaths bend the marginal mean in a way that a power law cannot follow."""
        if self.baseline is not None:
            return self.baseline
        return "piecewise" if self.estimand == MARGINAL else "power"

    def set_among(self, *names: str) -> list[str]:
        """Those of these options that do not have their defaults."""
        return [name for name in names if getattr(self, name) != getattr(Options, name)]

    def __post_init__(self) -> None:
        require_choices(self)
        self._require_types()
        clusters = as_list(self.cluster)
        if not all(isinstance(name, str) for name in clusters):
            raise InputError(f"cluster is {quoted(self.cluster)}, but it must be text, or a list of columns.")
        object.__setattr__(self, "cluster", clusters if len(clusters) > 1 else next(iter(clusters), None))
        if self.formula is not None and len(as_list(self.covariates)):
            raise InputError("Give covariates or a formula, not both. A formula lists columns as in 'treated + age'.")
        if self.knots is not None and self.baseline_name == "power":
            raise InputError("The power law has no knots. Set baseline to 'piecewise' or 'spline', or leave them out.")

    def _require_types(self) -> None:
        for name, (default, about) in described(Options).items():
            value = getattr(self, name)
            if value is default or name == "exposure":  # A table's column may be named by a number.
                continue
            if about.kind == "flag" and not isinstance(value, bool):
                raise InputError(f"{name} is {quoted(value)}, but it must be True or False.")
            if about.kind == "switch" and not (isinstance(value, bool) or (isinstance(value, str) and value.strip())):
                raise InputError(f"{name} is {quoted(value)}, but it must be True, False or a formula such as 'age'.")
            if about.kind == "text" and not isinstance(value, str):
                raise InputError(f"{name} is {quoted(value)}, but it must be text.")


@dataclass(frozen=True)
class GroupOptions:
    """Which groups to compare after a fit, and how, as `Fit.contrasts` and `Fit.impute` do."""

    by: str | None = column("the groups to compare, such as a trial's arms")
    pairs: str = choice("reference", "reference all", "Compare each group with the reference, or all pairs")
    adjust: str = choice(
        "none", "none holm dunnett", "The adjustment for multiplicity. With all pairs, dunnett is Tukey's"
    )
    within: Sequence[str] = option((), "texts", "COLUMN", "Columns of subgroups, within which to compare them too")
    time: float | None = option(None, "number", "TIME", "The time of the means, usually the end of follow-up")
    margin: float | None = option(None, "number", "RATIO", "The non-inferiority margin, as a rate ratio such as 1.15")
    bands: Mapping[str, Any] | None = option(
        None, "mapping", "COLUMN=CUTS", "Where to cut a numeric column into subgroups, such as age=65,75"
    )
    impute: Sequence[str] = option(
        (), "texts", "ASSUMPTION", "Impute after dropout, under mar, jump_to_reference or copy_reference"
    )
    tipping_point: bool = option(False, "flag", "", "Find the rate after dropout at which the conclusion changes")
    until: float | str | None = option(None, "time", "TIME", "The planned end of follow-up: a time, or a column")
    imputations: int = option(IMPUTATIONS, "count", "N", "The number of completed data sets")
    deltas: Sequence[float] = option(DELTAS, "numbers", "DELTA", "The tipping point's multipliers of that rate")
    first_event: bool = option(False, "flag", "", "Compare the groups' times to a first event too")

    def __post_init__(self) -> None:
        require_choices(self)
        for name in ("within", "impute", "deltas"):
            object.__setattr__(self, name, tuple(as_list(getattr(self, name))))
        for assumption in self.impute:
            require_choice("The assumption", assumption, ASSUMPTIONS)
        if self.margin is not None and not _is_positive(self.margin):
            raise InputError(f"margin is {quoted(self.margin)}, but it must be a rate ratio above 0, such as 1.15.")
        if not self.deltas or not all(_is_positive(delta) and delta <= _LARGEST_DELTA for delta in self.deltas):
            raise InputError(f"deltas is {quoted(self.deltas)}, but each must be above 0 and at most {_LARGEST_DELTA}.")
        if not isinstance(self.imputations, Integral) or self.imputations < 2:
            raise InputError(f"imputations is {quoted(self.imputations)}, but it must be a whole number from 2 up.")

    @property
    def adjustment(self) -> str | None:
        """Whose method it is. The largest t is Dunnett's against a reference, and Tukey's among all pairs."""
        return {"holm": "Holm", "dunnett": "Tukey" if self.pairs == "all" else "Dunnett"}.get(self.adjust)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def _numbers(value: str, help: str) -> Any:
    return option(None, "numbers", value, help)


@dataclass(frozen=True)
class PlanOptions:
    """The design of a trial, for `sample_size`. Each is a number, or a list of them."""

    rate: Any = _numbers("RATE", "The events for a control subject in a unit of time")
    rate_ratio: Any = _numbers("RATIO", "The rate ratio that is expected of the treatment")
    frailty_variance: Any = _numbers("KAPPA", "The negative binomial's dispersion, which is 0 for Poisson counts")
    follow_up: Any = _numbers("TIME", "Each subject's time or, with accrual, that after the last entry (default: 1)")
    accrual: Any = _numbers("TIME", "The time over which subjects enter, if all are followed to the trial's end")
    dropout: Any = _numbers("SHARE", "The share who leave within the follow-up")
    allocation: Any = _numbers("RATIO", "Treated subjects for each control (default: 1)")
    margin: Any = _numbers("RATIO", "The non-inferiority margin, as a rate ratio such as 1.15")
    alpha: Any = _numbers("LEVEL", "The two-sided level (default: 0.05)")
    power: Any = _numbers("POWER", "The power that is wanted (default: 0.8)")
    subjects: Any = _numbers("N", "The number of subjects in all, to find their power")
