"""Outliers and tests for the studies in validation.yaml whose data come from the model."""

import numpy as np
import pandas as pd

from paneldpd import fit, read_panel
from paneldpd.estimators import subject_wise
from paneldpd.inference.bootstrap import bootstrap
from paneldpd.inference.draws import goodness_of_fit
from paneldpd.options import Options

Rng = np.random.Generator
ORDER = ["a[1] >= a[2]", "b[1] >= b[2]"]
LEVEL = 0.05


def eightfold(rng: Rng, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    return rng.poisson(8 * means)


def first_cell(rng: Rng, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    counts[:, 0, 0] += rng.poisson(6 + 3 * means[:, 0, 0])
    return counts


def last_type(rng: Rng, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    counts[:, -1] = rng.poisson(6 * counts[:, -1])
    return counts


def reversed_and_tripled(rng: Rng, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    return 3 * counts[:, ::-1, ::-1]


def typo(rng: Rng, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    counts[:, 0, -1] = 10 * counts[:, 0, -1] + 10
    return counts


def silent(rng: Rng, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.zeros_like(counts)


def dip(rng: Rng, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The third interval loses a quarter of its events."""
    counts[:, :, 2] = rng.binomial(counts[:, :, 2], 0.75)
    return counts


def small_level(rng: Rng, members: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """Of 40 subjects, `members` are at site C. No site has an effect."""
    subject, interval = np.indices((40, 4)).reshape(2, -1)
    counts = rng.poisson(3 * rng.gamma(2, 0.5, 40)[subject])
    table = pd.DataFrame({"subject": subject, "event": "x", "start": interval, "end": interval + 1, "count": counts})
    return table.assign(site=np.where(subject < members, "C", np.where(subject % 2, "A", "B"))), {"site:C[x]": 0}


def order_tests(table: pd.DataFrame) -> pd.DataFrame:
    """Whether each test rejects, at each γ."""
    panel = read_panel(table)
    rejects = {}
    for gamma in (0, 0.2, 0.5):
        p_values = fit(panel, gamma, frailty="exponential", constraints=ORDER).test_constraints()["p_value"]
        rejects |= {f"{test}, γ = {gamma}": p_value <= LEVEL for test, p_value in p_values.items()}
    return pd.DataFrame({"estimate": rejects})


def goodness(table: pd.DataFrame, samples: int = 199) -> pd.DataFrame:
    """Whether each statistic rejects the paper's model."""
    seed = int(table["count"] @ table["subject"])  # Each data set gets its own bootstrap samples.
    options = Options(frailty="exponential")
    draws = bootstrap(read_panel(table), options, subject_wise(0.2), seed, range(1, samples + 1), resample=False)
    return pd.DataFrame({"estimate": goodness_of_fit(draws).set_index("statistic")["p_value"] <= LEVEL})
