"""Check the statistics by simulation: standard errors, coverage, the tests' levels and power, and `auto`.

Run `make validate`. Every data set here is simulated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd import fit, fit_many, read_panel
from paneldpd.design.specification import specify_schedule
from paneldpd.estimation.intervals import Uncertainty
from paneldpd.estimators import subject_wise
from paneldpd.inference.bootstrap import bootstrap
from paneldpd.inference.draws import goodness_of_fit
from paneldpd.inference.order_tests import order_tests
from paneldpd.options import Options
from paneldpd.paper.simulation import mean_loss

TIMES = (0.01, 0.35, 0.69, 1.12)
ORDER = ["a[1] >= a[2]", "b[1] >= b[2]"]
LEVEL = 0.05


class Truth(NamedTuple):
    a: Sequence[float] = (4.05, 2.7)
    b: Sequence[float] = (0.5, 0.2)
    times: Sequence[float] = TIMES
    subjects: int = 150
    variance: float = 1.0

    @property
    def frailty(self) -> str:
        return "exponential" if self.variance == 1 else "gamma"

    @property
    def means(self) -> np.ndarray:
        return np.array(self.a)[:, None] * np.diff(np.array(self.times, float) ** np.array(self.b)[:, None])

    @property
    def parameters(self) -> np.ndarray:
        return np.append(np.column_stack([self.a, self.b]), [self.variance] * (self.frailty == "gamma"))

    def draw(self, sets: int, outliers: str = "none", share: float = 0, seed: int = 0) -> np.ndarray:
        rng, odd = np.random.default_rng(seed), round(share * self.subjects)
        means = rng.gamma(1 / self.variance, self.variance, (sets, self.subjects, 1, 1)) * self.means
        if outliers == "eightfold":
            means[:, :odd] = 8 * self.means
        elif outliers == "first cell":
            means[:, :odd, 0, 0] += 6 + 3 * self.means[0, 0]
        elif outliers == "last type":
            means[:, :odd, -1] *= 6
        elif outliers == "reversed":
            means[:, :odd] = 3 * means[:, :odd, ::-1, ::-1]
        elif outliers == "silent":
            means[:, :odd] = 0
        counts = rng.poisson(means)
        if outliers == "typo":
            counts[:, :odd, 0, -1] = 10 * counts[:, :odd, 0, -1] + 10
        return counts


def _fitted(truth: Truth, sets: int, constraints: Sequence[str] = ()) -> tuple:
    spec = specify_schedule(
        truth.subjects, len(truth.a), np.array(truth.times), Options(truth.frailty, (), constraints)
    )
    return spec, spec.solver(truth.draw(sets).reshape(sets, -1))


def standard_error_ratios(sets: int) -> pd.DataFrame:
    """The mean standard error over the spread of the estimates, with 300 subjects and γ = 0.3."""
    rows = {}
    for window, truth in {
        "from 0": Truth(times=(0, *TIMES[1:]), subjects=300),
        "from 0.01": Truth(subjects=300),
    }.items():
        spec, solver = _fitted(truth, sets)
        x = solver.fit(0.3).x
        for name in ("sandwich", "model"):
            found = Uncertainty(spec, solver, x, 0.3, name).parameters(0.95)
            ratios = dict(zip(spec.names, found.se.mean(axis=0) / found.estimate.std(axis=0), strict=True))
            rows[window, name] = ratios | {
                "log a[2]": (found.se / found.estimate)[:, 2].mean() / np.log(found.estimate[:, 2]).std()
            }
    return pd.DataFrame(rows).T


def coverage(sets: int, gammas: Sequence[float] = (0, 0.2, 0.5)) -> pd.DataFrame:
    """The least coverage, over the parameters, of the restricted fit's 95% intervals."""
    places = {"inside": Truth(), "near": Truth((3.6, 3.3), (0.42, 0.36)), "on": Truth((3.4, 3.4), (0.4, 0.4))}
    rows = {}
    for place, truth in places.items():
        for own in (truth, truth._replace(variance=0.5)):
            spec, solver = _fitted(own, sets, ORDER)
            rows[place, own.frailty] = {}
            for gamma in gammas:
                x = solver.fit(gamma).x
                found = Uncertainty(spec, solver, x, gamma).parameters(0.95)
                rows[place, own.frailty][gamma] = (
                    ((found.lower <= own.parameters) & (own.parameters <= found.upper)).mean(axis=0).min()
                )
    return pd.DataFrame(rows).T


def order_test_rates(sets: int, gammas: Sequence[float] = (0, 0.2, 0.5)) -> pd.DataFrame:
    """How often each test rejects at 5%."""
    cases = {"equal": Truth((3.4, 3.4), (0.4, 0.4)), "ordered": Truth(), "reversed": Truth((2.7, 4.05), (0.2, 0.5))}
    rows = {}
    for case, truth in cases.items():
        spec, solver = _fitted(truth, sets, ORDER)
        for gamma in gammas:
            tests = order_tests(Uncertainty(spec, solver, solver.unrestricted(gamma).x, gamma))
            rows[case, gamma] = sum(table["p_value"] <= LEVEL for table in tests) / sets
    return pd.DataFrame(rows).T.rename_axis(["truth", "gamma"])


def small_level_alarms(sets: int, members: int = 2) -> float:
    """How often the default's 95% interval excludes the true 0, for a level with few of the 40 subjects."""
    truth, alarms = Truth((3,), (1,), (0, 1, 2, 3, 4), 40, 0.5), []
    subject, interval = np.indices((truth.subjects, 4)).reshape(2, -1)
    cells = pd.DataFrame({"subject": subject, "event": "x", "start": interval, "end": interval + 1})
    cells["site"] = np.where(subject < members, "C", np.where(subject % 2, "A", "B"))
    for counts in truth.draw(sets):
        if counts[:members].any():  # Otherwise the fit is refused.
            row = fit(cells.assign(count=counts.ravel()), covariates=["site"]).summary().loc["site:C[x]"]
            alarms.append(not row["lower"] <= 0 <= row["upper"])
    return float(np.mean(alarms))


def small_levels(sets: int) -> pd.Series:
    """False alarms by the number of subjects in a level."""
    return pd.Series({members: small_level_alarms(sets, members) for members in (1, 2, 3, 5)})


def goodness_rates(sets: int, samples: int) -> pd.DataFrame:
    """How often each statistic rejects the paper's model at 5%, with 100 subjects and γ = 0.2."""
    truth, rng = Truth((3, 1.5), (0.8, 0.8), (0, 1, 2, 3, 4), 100), np.random.default_rng(1)
    frailty = rng.exponential(size=(sets, truth.subjects, 1, 1))
    cases = {
        "the model": truth.draw(sets),
        "frailty variance 0.4": truth._replace(variance=0.4).draw(sets),
        "a 30% bump in one interval": rng.poisson(frailty * truth.means * [1, 1, 1.3, 1]),
        "a frailty that varies": rng.poisson(frailty * truth.means * rng.gamma(8, 1 / 8, (sets, truth.subjects, 1, 4))),
        "3% outliers in one cell": truth.draw(sets, "typo", 0.03),
    }
    subject, event, interval = np.indices(cases["the model"].shape[1:]).reshape(3, -1)
    cells = pd.DataFrame({"subject": subject, "event": event, "start": interval, "end": interval + 1})
    rows = {}
    for case, counts in cases.items():
        panels = (read_panel(cells.assign(count=own.ravel())) for own in counts)
        draws = (
            bootstrap(
                panel, Options(frailty="exponential"), subject_wise(0.2), seed, range(1, samples + 1), resample=False
            )
            for seed, panel in enumerate(panels)
        )
        rows[case] = sum(goodness_of_fit(own).set_index("statistic")["p_value"] <= LEVEL for own in draws) / sets
    return pd.DataFrame(rows).T


_QUARTERLY = Truth((0.9, 0.3), (0.8, 1), (0, 3, 6, 12), 180)
_THREE_TYPES = Truth((3, 1.5, 0.4), (0.6, 1.1, 1), (0.2, 1, 1.5, 2), 120, 0.8)
_FREQUENT = Truth((12, 9), (1, 0.7), (0, 1, 2), 70, 0.25)
_RARE = Truth((0.5,), (1.2,), (0, 0.5, 1, 2), 400)

# None of these was used in settling the rule's constants.
HELD_OUT = [
    (name, truth, *outliers)
    for outliers in [
        ("none", 0),
        ("eightfold", 0.05),
        ("first cell", 0.1),
        ("last type", 0.1),
        ("reversed", 0.05),
        ("typo", 0.02),
        ("silent", 0.1),
    ]
    for name, truth in {
        "quarterly": _QUARTERLY,
        "three types": _THREE_TYPES,
        "frequent": _FREQUENT,
        "rare": _RARE,
    }.items()
]


def auto_ratios(sets: int, scenarios: Sequence[tuple] = tuple(HELD_OUT)) -> pd.DataFrame:
    """Mean loss over that of the best fixed γ, which is known only with hindsight."""
    fixed, rows = [0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.8], {}
    for name, truth, outliers, share in scenarios:
        counts, times, losses = truth.draw(sets, outliers, share), np.array(truth.times, float), {}
        for gamma in [*fixed, "auto"]:
            theta = fit_many(counts, times, gamma, frailty=truth.frailty).iloc[:, : 2 * len(truth.a)].to_numpy()
            means = theta[:, 0::2, None] * np.diff(times ** theta[:, 1::2, None])
            losses[gamma] = mean_loss(truth.means.ravel(), np.log(means).reshape(sets, -1)).mean()
        best = min(losses[gamma] for gamma in fixed)
        rows[outliers, name] = {"auto": losses["auto"] / best, "MLE": losses[0] / best, "0.2": losses[0.2] / best}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    for check, *sizes in [
        (standard_error_ratios, 4000),
        (coverage, 10_000),
        (order_test_rates, 2000),
        (small_levels, 1000),
        (auto_ratios, 500),
        (goodness_rates, 400, 199),
    ]:
        print(check.__doc__, f"({sizes[0]:,} data sets)", flush=True)
        print(check(*sizes).round(3).to_string(), end="\n\n", flush=True)
