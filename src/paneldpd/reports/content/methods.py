"""The paragraphs of a paper's methods section, as plain text and as Markdown."""

import re
from collections.abc import Iterable

import paneldpd
from paneldpd.errors import join_words
from paneldpd.labels import SIGNIFICANCE
from paneldpd.options import as_list
from paneldpd.reports.content.cells import is_widened
from paneldpd.reports.content.comparisons import Comparisons
from paneldpd.reports.names import Names
from paneldpd.sensitivity.outliers import LARGE_MOVE
from paneldpd.sensitivity.rivals import MATERIAL_MOVE
from paneldpd.sensitivity.verdicts import Sensitivity
from paneldpd.summaries.comparison import down_weighted_numbers

_REFERENCES = {
    "Basu et al., 1998": "Basu A, Harris IR, Hjort NL, Jones MC (1998). Robust and efficient estimation by "
    "minimising a density power divergence. *Biometrika* 85, 549–559.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. *Survey Methodology* 28, 169–181.",
    "Benjamini and Hochberg, 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical "
    "and powerful approach to multiple testing. *Journal of the Royal Statistical Society B* 57, 289–300.",
    "Boos, 1992": "Boos DD (1992). On generalized score tests. *The American Statistician* 46, 327–333.",
    "Dunnett, 1955": "Dunnett CW (1955). A multiple comparison procedure for comparing several treatments with a "
    "control. *Journal of the American Statistical Association* 50, 1096–1121.",
    "Ghosh and Lin, 2000": "Ghosh D, Lin DY (2000). Nonparametric analysis of recurrent events and death. "
    "*Biometrics* 56, 554–562.",
    "Ghosh and Lin, 2002": "Ghosh D, Lin DY (2002). Marginal regression models for recurrent and terminal events. "
    "*Statistica Sinica* 12, 663–688.",
    "Goswami and Mondal, 2025": "Goswami U, Mondal S (2025). Inequality constrained minimum density power divergence "
    "estimation in panel count data. arXiv:2503.21534.",
    "Hausman et al., 1984": "Hausman J, Hall BH, Griliches Z (1984). Econometric models for count data with an "
    "application to the patents–R&D relationship. *Econometrica* 52, 909–938.",
    "Holm, 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. *Scandinavian Journal of "
    "Statistics* 6, 65–70.",
    "Hothorn et al., 2008": "Hothorn T, Bretz F, Westfall P (2008). Simultaneous inference in general parametric "
    "models. *Biometrical Journal* 50, 346–363.",
    "Huang et al., 2006": "Huang CY, Wang MC, Zhang Y (2006). Analysing panel count data with informative observation "
    "times. *Biometrika* 93, 763–775.",
    "Keene et al., 2014": "Keene ON, Roger JH, Hartley BF, Kenward MG (2014). Missing data sensitivity analysis for "
    "recurrent event data using controlled imputation. *Pharmaceutical Statistics* 13, 258–264.",
    "Liu et al., 2004": "Liu L, Wolfe RA, Huang X (2004). Shared frailty models for recurrent events and a terminal "
    "event. *Biometrics* 60, 747–756.",
    "Zhu and Lakkis, 2014": "Zhu H, Lakkis H (2014). Sample size calculation for comparing two negative binomial "
    "rates. *Statistics in Medicine* 33, 376–387.",
}
_BASELINES = {
    "power": "Λ(t) = a·t^b",
    "piecewise": "Λ has a piecewise-constant rate",
    "spline": "Λ is a monotone spline",
}
_ADJUSTMENTS = {
    None: "P-values were not adjusted for multiplicity.",
    "Holm": "The comparisons of groups had Holm's p-values (Holm, 1979) and Bonferroni's intervals.",
    "Dunnett": "The comparisons of groups were adjusted by the largest of their t statistics (Dunnett, 1955).",
    "Tukey": "All pairs of groups were compared, by Tukey's method in its general form: the largest of their t "
    "statistics (Hothorn et al., 2008).",
}
# A user's text lies between these two marks until the form of the paragraph is known.
_OPEN = "\ue000"
_CLOSE = "\ue001"


class Methods:
    def __init__(
        self, sensitivity: Sensitivity, comparisons: Comparisons, names: Names, simulated: bool, further: Iterable[str]
    ) -> None:
        self._sensitivity = sensitivity
        self._estimate = sensitivity.main
        self._spec = sensitivity.main.spec
        self._options = sensitivity.main.spec.options
        self._words = sensitivity.main.spec.family.words
        self._names = names
        software = (
            f"The analysis used paneldpd {paneldpd.__version__}, which builds on an estimator for panel counts "
            "(Goswami and Mondal, 2025)."
        )
        paragraphs = [
            [*self._data(simulated), *self._model()],
            [*self._estimator(), *self._inference(), *self._groups(comparisons)],
            self._rivals(),
            [*further, software],
        ]
        self._marked = "\n\n".join(" ".join(sentences) for sentences in paragraphs if sentences)

    def text(self) -> str:
        return self._marked.replace(_OPEN, "").replace(_CLOSE, "")

    def references(self) -> list[str]:
        return [text.replace("*", "") for text in self._references()]

    def markdown(self) -> str:
        """In a code span, a user's text stays text."""
        paragraph = re.sub(f"{_OPEN}(.*?){_CLOSE}", lambda found: _code_span(found[1]), self._marked)
        if not self._estimate.converged:
            paragraph = f"**This fit failed ({self._estimate.status_name}). Do not report it.**\n\n{paragraph}"
        references = "\n".join(f"- {text}" for text in self._references())
        return f"# Methods\n\n{paragraph}\n\n## References\n\n{references}\n"

    def _references(self) -> list[str]:
        return [text for key, text in _REFERENCES.items() if key in self._marked]

    def _columns(self, columns: Iterable[str]) -> str:
        return _own_words(map(self._names.column, columns))

    def _data(self, simulated: bool) -> list[str]:
        panel = self._spec.observed
        events = _own_words(map(self._names.events, panel.events), 12)
        subjects = f"{len(panel.subjects):,} {'simulated ' if simulated else ''}{_own_words([self._names.subjects])}"
        if panel.exact_times:
            sentences = [f"We analysed the times of {events} in {subjects}, counted into short intervals."]
        else:
            sentences = [f"We analysed counts of {events} between visits, in {subjects} with {panel.visits:,} visits."]
        if panel.pauses_after_events:
            sentences.append("The time in each episode was taken from the time at risk.")
        if self._options.frequency:
            sentences.append(
                f"Each row stood for the number of subjects in {self._columns([self._options.frequency])}."
            )
        if self._spec.dropped:
            sentences.append("Rows that lacked a value which the model needs, or that had no weight, were left out.")
        if panel.endings is not None and not (self._spec.is_marginal or self._spec.family.selects):
            sentences.append("Death ended observation, so the estimand was the event rate among those alive.")
        return sentences

    def _model(self) -> list[str]:
        spec = self._spec
        sentences = [self._distribution()]
        if spec.terms.columns:
            sentences.append(f"The terms in x were {_own_words(map(self._names.term, spec.terms.owners))}.")
        if spec.terms.time_range is not None:
            sentences.append("A term of time was averaged over each interval.")
        if self._options.exposure:
            sentences.append(f"The exposure w was {self._columns([self._options.exposure])}.")
        if len(spec.events) > 1:
            sentences.append("Each event type had parameters of its own.")
        if self._words.frailty:
            sentences.append(f"Z {self._words.frailty}.")
        if self._words.frailty and spec.family.is_paper_model:
            sentences.append(
                "Each subject's total was therefore negative binomial, as in negative binomial regression."
            )
        if spec.zero_terms.columns:
            sentences.append(f"The terms in that probability were {self._columns(spec.zero_terms.owners)}.")
        if spec.constraints:
            constraints = _own_words(map(self._names.in_words, self._estimate.constraints.index))
            sentences.append(f"The estimates were constrained so that {constraints}.")
        return sentences

    def _distribution(self) -> str:
        spec = self._spec
        factors = ["[Λ(t) − Λ(s)]"]
        if self._words.frailty:
            factors.insert(0, "Z")
        if spec.terms.columns:
            factors.append("exp(x′β)")
        if self._options.exposure:
            factors.append("w")
        model = self._words.counts.format(mean=f"mean m = {'·'.join(factors)}")
        baseline = _BASELINES[self._options.baseline_name]
        if len(spec.model.baseline.knots):
            baseline += f", with knots at {join_words([f'{knot:.4g}' for knot in spec.model.baseline.knots], 20)}"
        opening = "Given a frailty Z, the" if self._words.frailty else "The"
        return f"{opening} count in the interval (s, t] was {model}, where {baseline}."

    def _estimator(self) -> list[str]:
        estimate = self._estimate
        estimator = estimate.estimator
        if estimator.is_dpd:
            rule = (
                f", chosen by the rule {_own_words([estimator.rule])} and then taken as given" if estimator.rule else ""
            )
            return [
                f"We minimised the density power divergence (Basu et al., 1998) of {self._words.divergence}, with "
                f"γ = {estimator.gamma:g}{rule}."
            ]
        censoring_by = self._spec.censoring_by
        within = f" within groups of {self._columns(censoring_by)}" if censoring_by else ""
        sentences = [self._words.equations.format(within=within)]
        if not estimator.screens:
            return sentences
        sentences.append(
            "Counts and subjects' totals far beyond the data's own upper tail were first down-weighted, by their false "
            "discovery rates (Benjamini and Hochberg, 1995)."
        )
        if estimate.is_mle:
            return [*sentences, "None was, so every count has its full weight."]
        beside = f"{self._words.fit} to all the data is reported beside it"
        return [*sentences, f"This affected {down_weighted_numbers(estimate)}, and {beside}."]

    def _inference(self) -> list[str]:
        spec = self._spec
        options = self._options
        layout = spec.model.layout
        sentences = []
        if options.weights:
            sentences.append(f"Subjects were weighted by {self._columns([options.weights])}.")
        design = "subject"
        if layout.cluster is not None:
            design = f"{self._columns(as_list(options.cluster))} ({layout.units:,} clusters)"
        if options.strata:
            design += (
                f" within {layout.units - layout.degrees_of_freedom:,} strata of {self._columns([options.strata])}"
            )
        errors = (
            f"sandwich standard errors, clustered by {design}, with a small-sample correction and Student's t (after "
            "Bell and McCaffrey, 2002)"
        )
        is_sandwich = options.covariance == "sandwich"
        if not is_sandwich:
            errors = "model-based standard errors, with Student's t"
        sentences.append(f"Intervals (95%) and two-sided Wald tests use {errors}.")
        if spec.terms.columns and is_sandwich:
            sentences.append(
                "A test of one effect used a variance pooled over all subjects where that was clearly larger."
            )
        if spec.effect_places.size > len(set(spec.terms.owners)) and is_sandwich:
            sentences.append("A joint test had to agree with the robust score test (Boos, 1992).")
        observation = "censoring was" if spec.observed.exact_times else "visit times were"
        sentence = self._words.observation.format(observation)
        return [*sentences, sentence[0].upper() + sentence[1:]]

    def _groups(self, comparisons: Comparisons) -> list[str]:
        sentences = []
        if len(comparisons.contrasts):
            sentences.append(
                "Each group's rate was standardised by averaging the predictions for all subjects, with errors that "
                "allow for their covariates being a sample."
            )
        if len(comparisons.contrasts) and comparisons.options.margin is not None:
            sentences.append(
                f"Non-inferiority was tested on one side at {SIGNIFICANCE / 2:.1%}, with a margin of "
                f"{comparisons.options.margin:g} for the rate ratio."
            )
        if len(comparisons.subgroups):
            sentences.append("Each subgroup analysis added an interaction to the model.")
        if self._spec.observed.endings is not None:
            sentences.append(
                "Marginal means with death as a competing risk were also estimated with no model (Ghosh and Lin, 2000)."
            )
        return [*sentences, _ADJUSTMENTS[comparisons.adjustment]]

    def _rivals(self) -> list[str]:
        sensitivity = self._sensitivity
        rivals = sensitivity.table()["analysis"].unique().tolist()[1:]
        if not rivals:
            return []
        sentences = [
            f"Each effect was compared with these sensitivity analyses: {'; '.join(rivals)}.",
            "Where the data put an assumption in question, and the analysis that does without it moved the estimate by "
            f"{MATERIAL_MOVE:g} standard errors, a sensitivity range spans their intervals. For outliers no such test "
            f"was made, and the move had to reach {LARGE_MOVE:g} standard errors.",
            "An effect was called sensitive if those analyses reached different conclusions.",
        ]
        if not is_widened(sensitivity.effects()).any():
            sentences.append("No effect needed a range.")
        return sentences


def _own_words(texts: Iterable[str], most: int = 40) -> str:
    """A list of the user's own names. Only one that Markdown could take for markup is marked."""
    words = []
    for text in dict.fromkeys(texts):
        words.append(" ".join(text.replace(_OPEN, " ").replace(_CLOSE, " ").split()))
        if re.search(r"[^\w ,.=≥≤×()'%-]|(?<!\w)_|_\b|www\.", words[-1]):
            words[-1] = f"{_OPEN}{words[-1]}{_CLOSE}"
    return join_words(words, most)


def _code_span(text: str) -> str:
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence}{text}{fence}" if len(fence) == 1 else f"{fence} {text} {fence}"
