"""A paragraph for a paper's methods section, in Markdown."""

import re

import paneldpd
from paneldpd.api.result import Fit
from paneldpd.errors import join_words, plural

_REFERENCES = {
    "Basu et al., 1998": "Basu A, Harris IR, Hjort NL, Jones MC (1998). Robust and efficient estimation by "
    "minimising a density power divergence. *Biometrika* 85, 549–559.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. *Survey Methodology* 28, 169–181.",
    "Benjamini and Hochberg, 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical "
    "and powerful approach to multiple testing. *Journal of the Royal Statistical Society B* 57, 289–300.",
    "Goswami and Mondal, 2025": "Goswami U, Mondal S (2025). Inequality constrained minimum density power divergence "
    "estimation in panel count data. arXiv:2503.21534.",
}
_BASELINES = {
    "power": "Λ(t) = a·t^b",
    "piecewise": "Λ has a piecewise-constant rate",
    "spline": "Λ is a monotone spline",
}


def methods(result: Fit, simulated: bool) -> str:
    sentences = [*_data(result, simulated), *_model(result), *_estimator(result), *_inference(result)]
    paragraph = " ".join(
        [
            *sentences,
            f"The analysis used paneldpd {paneldpd.__version__}, which builds on an estimator for panel counts "
            "(Goswami and Mondal, 2025).",
        ]
    )
    failure = f"**This fit failed ({result.status}). Do not report it.**\n\n" * (not result.converged)
    references = "\n".join(f"- {text}" for key, text in _REFERENCES.items() if key in paragraph)
    return f"# Methods\n\n{failure}{paragraph}\n\n## References\n\n{references}\n"


def _code(text: object) -> str:
    """In a code span, a user's text stays text."""
    text = " ".join(str(text).split())
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence}{text}{fence}" if len(fence) == 1 else f"{fence} {text} {fence}"


def _data(result: Fit, simulated: bool) -> list[str]:
    panel = result.panel
    return [
        f"We analysed {'simulated ' * simulated}counts of {join_words([*map(_code, panel.events)], 12)} events between "
        f"visits, for {plural(len(panel.subjects), 'subject')} with {plural(panel.visits, 'visit')}.",
        *["Rows that lacked a value which the model needs, or that had no weight, were left out."]
        * bool(result._spec.dropped),
    ]


def _model(result: Fit) -> list[str]:
    options, terms = result._spec.options, list(dict.fromkeys(result._spec.terms.owners))
    frail, joint = options.frailty != "none", result._spec.model.distribution.joint
    mean = f"m = {'Z·' * (frail and joint)}[Λ(t) − Λ(s)]{'·exp(x′β)' * bool(terms)}{'·w' * bool(options.exposure)}"
    law = "Poisson" if joint and not options.dispersion else "negative binomial"
    variance = " and variance m + φm²" * options.dispersion if joint else " and variance m(1 + δ + κm)"
    knots = f", with knots at {join_words([f'{knot:g}' for knot in result.knots], 20)}" if result.knots else ""
    said = [
        f"{'Given a frailty Z, the' if frail and joint else 'The'} count in the interval (s, t] was modelled as "
        f"{law} with mean {mean}{variance}, where {_BASELINES[options.baseline]}{knots}."
    ]
    said += [f"The terms in x were {join_words([*map(_code, terms)], 40)}."] * bool(terms)
    said += [f"The exposure w was {_code(options.exposure)}."] * bool(options.exposure)
    said += ["Each event type had parameters of its own."] * (len(result.panel.events) > 1)
    if frail and joint:
        shape = (
            "gamma with mean 1 and an estimated variance" if options.frailty == "gamma" else "exponential with mean 1"
        )
        said.append(
            f"Z was {shape}, with one value for each subject{' and event type' * (not options.shared_frailty)}."
        )
    if not result.constraints.empty:
        said.append(f"The estimates were constrained by {join_words([*map(_code, result.constraints.index)], 40)}.")
    return said


def _estimator(result: Fit) -> list[str]:
    if result._screening is not None:
        kinds = result.set_aside.groupby("what")["subject"]
        lost = [plural(own.nunique() if what == "subject" else len(own), str(what)) for what, own in kinds]
        return [
            "Counts and subjects' totals far beyond the data's own upper tail were weighted down, by their false "
            "discovery rates (Benjamini and Hochberg, 1995), and the weighted likelihood was maximised.",
            f"This affected {join_words(lost)}, and maximum likelihood on all the data is reported beside it."
            if lost
            else "None was, so the estimates are those of maximum likelihood.",
        ]
    if result._mle is result:
        return ["The estimates are those of maximum likelihood."]
    unit = "each count's margin" if result._spec.options.unit == "count" else "each subject's counts"
    rule = f", chosen by the rule {_code(result._rule)} and then taken as given" if result._rule else ""
    return [
        f"We minimised the density power divergence (Basu et al., 1998) of {unit}, with γ = {result.gamma:g}{rule}."
    ]


def _inference(result: Fit) -> list[str]:
    options, units = result._spec.options, result._spec.model.layout.units
    cluster = f"{_code(options.cluster)} ({units:,} clusters, with no strata)" if options.cluster else "subject"
    return [
        *[f"Subjects were weighted by {_code(options.weights)}."] * bool(options.weights),
        f"Intervals (95%) and two-sided Wald tests use sandwich standard errors, clustered by {cluster}, with a "
        "small-sample correction and Student's t (after Bell and McCaffrey, 2002).",
        "P-values were not adjusted for multiplicity. Visit times were assumed to say nothing about the events.",
    ]
