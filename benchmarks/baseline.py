"""What a competent user would write: direct convolution, and SciPy's SLSQP with numerical gradients.

It shares no code with the package, so it is both the speed baseline and the tests' oracle.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special


def log_density(counts: np.ndarray, means: np.ndarray, shape: float) -> np.ndarray:
    """The negative multinomial, over the last axis."""
    total, mean = counts.sum(axis=-1), means.sum(axis=-1)
    cells = (special.xlogy(counts, means) - special.gammaln(counts + 1)).sum(axis=-1)
    mixing = special.gammaln(shape + total) - special.gammaln(shape) + shape * np.log(shape)
    return cells + mixing - (shape + total) * np.log(shape + mean)


def power_sum(means: np.ndarray, alpha: float, shape: float = 1.0, tail: float = 1e-9) -> float:
    """Σ f^α, by convolving the cells' series over the total N until `tail` of the sum is left."""
    mean = means.sum()
    last = int(special.nbdtrik(1 - tail ** (1 / alpha), shape, shape / (shape + mean))) + 5
    n = np.arange(min(last, 20_000))
    log_factorial = special.gammaln(n + 1)
    log_total = special.gammaln(shape + n) - special.gammaln(shape) - shape * np.log1p(mean / shape)
    series = np.zeros(len(n))
    # Σ over splits of N is Π Poisson(n_c; level·p_c)^α up to a known factor, which underflows far from
    # `level`. So take the totals a band at a time.
    first = 0
    while first < len(n):
        end = min(len(n), first + int((180 + 25 * np.sqrt(first)) * 2 / alpha))
        level = max(1.0, (first + end) / 2 if first else end / 3)
        rates = level * means[:, None] / mean
        terms = np.exp(alpha * (special.xlogy(n[:end], rates) - rates - log_factorial[:end]))
        product = terms[0]
        for term in terms[1:]:
            product = np.convolve(product, term)[:end]
        factor = log_total[first:end] + level + n[first:end] * np.log(mean / (shape + mean) / level)
        series[first:end] = product[first:] * np.exp(alpha * factor)
        first = end
    return float(series.sum())


def objective(counts: np.ndarray, means: np.ndarray, gamma: float, shape: float = 1.0) -> float:
    """The mean of V for subjects (subjects, cells) who share their means."""
    log_f = log_density(counts, means, shape)
    if gamma == 0:
        return float(-log_f.mean())
    return power_sum(means, 1 + gamma, shape) - (1 + 1 / gamma) * float(np.exp(gamma * log_f).mean())


def power_law_means(theta: np.ndarray, times: np.ndarray) -> np.ndarray:
    """θ = (a₁, b₁, a₂, b₂, …) → the cells' means."""
    return (theta[0::2, None] * np.diff(times ** theta[1::2, None])).ravel()


def fit_ordered(counts: np.ndarray, times: np.ndarray, gamma: float) -> optimize.OptimizeResult:
    """One data set (subjects, 2, intervals) under a₁ ≥ a₂ and b₁ ≥ b₂."""
    rates = counts.sum(axis=2).mean(axis=0) / (times[-1] ** 0.5 - times[0] ** 0.5)
    cells = counts.reshape(len(counts), -1)
    return optimize.minimize(
        lambda theta: objective(cells, power_law_means(theta, times), gamma),
        [rates[0], 0.5, rates[1], 0.5],
        method="SLSQP",
        bounds=[(1e-6, None), (0.01, 30)] * 2,
        constraints={"type": "ineq", "fun": lambda theta: theta[:2] - theta[2:]},
        options={"ftol": 1e-10, "maxiter": 500},
    )


def fit_own_visits(data: pd.DataFrame, covariates: list[str], gamma: float) -> optimize.OptimizeResult:
    """Power laws, covariates and gamma frailty, for the plain long form sorted by subject."""
    event, counts, x = data["event"].cat.codes.to_numpy(), data["count"].to_numpy(), data[covariates].to_numpy()
    start, end = data["start"].to_numpy(), data["end"].to_numpy()
    breaks, events = np.flatnonzero(np.diff(data["subject"].cat.codes)) + 1, event.max() + 1

    def value(theta: np.ndarray) -> float:
        own = theta[:-1].reshape(events, -1)[event]
        means = np.exp(own[:, 0] + (own[:, 2:] * x).sum(axis=1)) * (end ** own[:, 1] - start ** own[:, 1])
        subjects = zip(np.split(counts, breaks), np.split(means, breaks), strict=True)
        return float(np.mean([objective(n, mu, gamma, np.exp(-theta[-1])) for n, mu in subjects]))

    guess = [*[0, 1, *[0] * len(covariates)] * events, 0]
    bounds = [*[(-5, 5), (0.01, 5), *[(-1, 1)] * len(covariates)] * events, (-4, 2)]
    return optimize.minimize(value, guess, method="SLSQP", bounds=bounds, options={"ftol": 1e-10})
