"""A paragraph for a paper's methods section, in Markdown."""

import re
from collections.abc import Iterable

import paneldpd
from paneldpd.api.comparison import down_weighted_numbers, plain_name
from paneldpd.errors import join_words, plural
from paneldpd.estimation.estimate import Estimate
from paneldpd.labels import with_interval
from paneldpd.options import as_list
from paneldpd.sensitivity.verdicts import Sensitivity

_REFERENCES = {
    "Basu et al., 1998": "Basu A, Harris IR, Hjort NL, Jones MC (1998). Robust and efficient estimation by "
    "minimising a density power divergence. *Biometrika* 85, 549–559.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. *Survey Methodology* 28, 169–181.",
    "Benjamini and Hochberg, 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical "
    "and powerful approach to multiple testing. *Journal of the Royal Statistical Society B* 57, 289–300.",
    "Boos, 1992": "Boos DD (1992). On generalized score tests. *The American Statistician* 46, 327–333.",
    "Goswami and Mondal, 2025": "Goswami U, Mondal S (2025). Inequality constrained minimum density power divergence "
    "estimation in panel count data. arXiv:2503.21534.",
    "Hausman et al., 1984": "Hausman J, Hall BH, Griliches Z (1984). Econometric models for count data with an "
    "application to the patents–R&D relationship. *Econometrica* 52, 909–938.",
    "Huang et al., 2006": "Huang CY, Wang MC, Zhang Y (2006). Analysing panel count data with informative observation "
    "times. *Biometrika* 93, 763–775.",
}
_BASELINES = {
    "power": "Λ(t) = a·t^b",
    "piecewise": "Λ has a piecewise-constant rate",
    "spline": "Λ is a monotone spline",
}


def methods(sensitivity: Sensitivity, simulated: bool) -> str:
    estimate = sensitivity.main
    sentences = [
        *_data(estimate, simulated),
        *_model(estimate),
        *_estimator(estimate),
        *_inference(estimate),
        *_sensitivity(sensitivity),
        f"The analysis used paneldpd {paneldpd.__version__}, which builds on an estimator for panel counts "
        "(Goswami and Mondal, 2025).",
    ]
    paragraph = " ".join(sentences)
    failure = "" if estimate.converged else f"**This fit failed ({estimate.status_name}). Do not report it.**\n\n"
    references = "\n".join(f"- {text}" for key, text in _REFERENCES.items() if key in paragraph)
    return f"# Methods\n\n{failure}{paragraph}\n\n## References\n\n{references}\n"


def _code(text: object) -> str:
    """In a code span, a user's text stays text."""
    text = " ".join(str(text).split())
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence}{text}{fence}" if len(fence) == 1 else f"{fence} {text} {fence}"


def _codes(texts: Iterable[object], most: int = 40) -> str:
    return join_words([_code(text) for text in dict.fromkeys(texts)], most)


def _data(estimate: Estimate, simulated: bool) -> list[str]:
    panel = estimate.panel
    sentences = [
        f"We analysed {'simulated counts' if simulated else 'counts'} of {_codes(panel.events, 12)} events between "
        f"visits, for {plural(len(panel.subjects), 'subject')} with {plural(panel.visits, 'visit')}."
    ]
    if estimate.spec.dropped:
        sentences.append("Rows that lacked a value which the model needs, or that had no weight, were left out.")
    return sentences


def _model(estimate: Estimate) -> list[str]:
    spec = estimate.spec
    options = spec.options
    sentences = [_distribution(estimate)]
    if spec.terms.columns:
        sentences.append(f"The terms in x were {_codes(spec.terms.owners)}.")
    if spec.terms.time_range is not None:
        sentences.append("A term of time was averaged over each interval.")
    if options.exposure:
        sentences.append(f"The exposure w was {_code(options.exposure)}.")
    if len(spec.events) > 1:
        sentences.append("Each event type had parameters of its own.")
    if _has_frailty(estimate):
        shape = {
            "gamma": "was gamma with mean 1 and an estimated variance",
            "exponential": "was exponential with mean 1",
            "unspecified": "had mean 1 and no stated distribution, and could depend on follow-up",
        }[options.frailty]
        owner = "subject" if spec.model.distribution.shared or len(spec.events) == 1 else "subject and event type"
        sentences.append(f"Z {shape}, with one value for each {owner}.")
    if spec.constraints:
        sentences.append(f"The estimates were constrained by {_codes(estimate.constraints.index)}.")
    return sentences


def _has_frailty(estimate: Estimate) -> bool:
    return estimate.spec.options.frailty != "none" and estimate.spec.model.distribution.joint


def _distribution(estimate: Estimate) -> str:
    spec = estimate.spec
    factors = ["[Λ(t) − Λ(s)]"]
    if _has_frailty(estimate):
        factors.insert(0, "Z")
    if spec.terms.columns:
        factors.append("exp(x′β)")
    if spec.options.exposure:
        factors.append("w")
    mean = f"mean m = {'·'.join(factors)}"

    if not spec.model.distribution.specified:
        model = f"taken to have the {mean}"
    elif not spec.model.distribution.joint:
        model = f"modelled as negative binomial with {mean} and variance m(1 + δ + κm)"
    elif spec.options.dispersion:
        model = f"modelled as negative binomial with {mean} and variance m + φm²"
    else:
        model = f"modelled as Poisson with {mean}"
    baseline = _BASELINES[spec.options.baseline_name]
    if len(spec.model.baseline.knots):
        baseline += f", with knots at {join_words([f'{knot:g}' for knot in spec.model.baseline.knots], 20)}"
    opening = "Given a frailty Z, the" if _has_frailty(estimate) else "The"
    return f"{opening} count in the interval (s, t] was {model}, where {baseline}."


def _estimator(estimate: Estimate) -> list[str]:
    estimator = estimate.estimator
    if estimator.is_dpd:
        unit = "each count's margin" if estimate.spec.options.unit == "count" else "each subject's counts"
        rule = f", chosen by the rule {_code(estimator.rule)} and then taken as given" if estimator.rule else ""
        return [
            f"We minimised the density power divergence (Basu et al., 1998) of {unit}, with "
            f"γ = {estimator.gamma:g}{rule}."
        ]
    if estimate.spec.model.distribution.specified:
        sentences = ["The estimates are those of maximum likelihood."]
    else:
        sentences = [
            "The baseline's shape and the effects of covariates that change were estimated from each subject's counts "
            "given their total (Hausman et al., 1984), and the level and the other effects from equations that weigh "
            "all subjects alike (Huang et al., 2006)."
        ]
    if not estimator.screens:
        return sentences
    sentences.append(
        "Counts and subjects' totals far beyond the data's own upper tail were first down-weighted, by their false "
        "discovery rates (Benjamini and Hochberg, 1995)."
    )
    if estimate.is_mle:
        return [*sentences, "None was, so every count has its full weight."]
    return [
        *sentences,
        f"This affected {down_weighted_numbers(estimate)}, and {plain_name(estimate)} to all the data is "
        "reported beside it.",
    ]


def _inference(estimate: Estimate) -> list[str]:
    spec = estimate.spec
    options = spec.options
    sentences = []
    if options.weights:
        sentences.append(f"Subjects were weighted by {_code(options.weights)}.")
    cluster = "subject"
    if options.cluster:
        columns = " and ".join(map(_code, as_list(options.cluster)))
        cluster = f"{columns} ({spec.model.layout.units:,} clusters, with no strata)"
    sentences.append(
        f"Intervals (95%) and two-sided Wald tests use sandwich standard errors, clustered by {cluster}, with a "
        "small-sample correction and Student's t (after Bell and McCaffrey, 2002)."
    )
    if spec.terms.columns:
        sentences.append("A test of one effect used a variance pooled over all subjects where that was clearly larger.")
    if spec.effect_places.size > len(set(spec.terms.owners)):
        sentences.append("A joint test had to agree with the robust score test (Boos, 1992).")
    observation = "Visit times" if spec.model.distribution.specified else "Given the frailty, visit times"
    return [*sentences, f"P-values were not adjusted for multiplicity. {observation} were taken as non-informative."]


def _sensitivity(sensitivity: Sensitivity) -> list[str]:
    rivals = sensitivity.table()["analysis"].unique().tolist()[1:]
    if not rivals:
        return []
    sentences = [
        f"Each effect was compared with these sensitivity analyses: {'; '.join(rivals)}.",
        "It was called sensitive if the data put an assumption in question, and the analysis that does without it "
        "moved the estimate by half a standard error. For outliers no such test was made, and the move had to "
        "change the significance or reach three quarters of a standard error.",
    ]
    dissenters = sensitivity.dissenters()
    if dissenters.empty:
        return [*sentences, "No effect was sensitive."]
    effects = sensitivity.effects()
    limits = ["rate_ratio", "lower", "upper"]
    for name, rows in dissenters.groupby(level=0, sort=False):
        estimates = [f"{with_interval(*row[limits])} ({row['analysis']})" for _, row in rows.iterrows()]
        sentences.append(
            f"The effect of {_code(name)} was sensitive, with a rate ratio of "
            f"{with_interval(*effects.loc[name, limits])} (main analysis) against {join_words(estimates)}."
        )
    return sentences
