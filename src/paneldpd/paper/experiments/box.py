"""Two experiments with the paper's box, which are not estimators.

One confines the search to a box around the true value, as the paper's listing does. That caps each squared error at
its half-width squared, so the MSE is small even on unrelated data. The other moves the box with the iterate, as the
paper's algorithm does, and sets the result beside our search's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from paneldpd.api.batches import fit_many
from paneldpd.core.arrays import Array
from paneldpd.labels import USABLE
from paneldpd.paper.experiments.printed_algorithm import printed_algorithm
from paneldpd.paper.scenarios import Design, generate
from paneldpd.studies.measures import SCORED

_PAPER = Design(
    name="box",
    zeta=4.5,
    zeta_is="mean",
    a=(0.9, 0.6),
    b=(0.5, 0.2),
    times=(0.01, 0.35, 0.69, 1.12),
    subjects=100,
    constraints=(),
)
_UNRELATED = replace(_PAPER, a=(0.2, 3.0), b=(1.5, 1.0))
_ORDER = ["a[1] >= a[2]", "b[1] >= b[2]"]
_ORDER_AS_MATRIX = [[1, 0, -1, 0], [0, 1, 0, -1]]
_HALF_WIDTHS = pd.Series({"a[1]": 0.05746, "b[1]": 0.07415, "a[2]": 0.06524, "b[2]": 0.07670})  # From the listing.
_NAMES = _HALF_WIDTHS.index
_TRUTH = _PAPER.truth[_NAMES]
_UNITS = _PAPER.paper_units(_NAMES.tolist())


def box_experiment(seed: int, replicates: int, gamma: float = 0.5) -> pd.DataFrame:
    """The MSE around the paper's true value, on its scale, with and without the box."""
    box = [
        f"{centre - half_width} <= {name} <= {centre + half_width}"
        for name, centre, half_width in zip(_NAMES, _TRUTH, _HALF_WIDTHS / _UNITS, strict=True)
    ]
    sources = {"simulated from the true value": _PAPER, "simulated from an unrelated value": _UNRELATED}
    searches = {"free": [], "box around the true value": box}
    frames = []
    for source, design in sources.items():
        counts = generate(design, contamination="paper", epsilon=0, seed=seed, replicates=range(1, replicates + 1))
        for search, constraints in searches.items():
            errors = _errors(counts, design, gamma, constraints)
            frames.append(pd.DataFrame({"data": source, "search": search, **errors}))
    return pd.concat(frames, ignore_index=True)


def _errors(counts: Array, design: Design, gamma: float, constraints: list[str]) -> dict[str, object]:
    fits = fit_many(counts, design.times, gamma=gamma, frailty="exponential", constraints=constraints)
    usable = fits["status"].isin(SCORED)
    squared_errors = ((fits.loc[usable, _NAMES] - _TRUTH) * _UNITS) ** 2
    return {
        "parameter": _NAMES,
        "mse": squared_errors.mean(),
        "mse_mcse": squared_errors.sem(),
        "half_width_squared": _HALF_WIDTHS**2,
        "failed": (~usable).sum(),
    }


def algorithm_experiment(
    seed: int, replicates: int, start: Sequence[float], radius: Sequence[float], iterations: int, gamma: float = 0.2
) -> pd.DataFrame:
    """The restricted estimates of our search, and of the printed algorithm from two starts and at two radii."""
    counts = generate(_PAPER, contamination="paper", epsilon=0, seed=seed, replicates=range(1, replicates + 1))
    fits = fit_many(counts, _PAPER.times, gamma=gamma, frailty="exponential", constraints=_ORDER)
    ours = fits[_NAMES].to_numpy() * _UNITS
    results = {("ours", "from the data", "adaptive"): (ours, fits["status"].isin(USABLE).to_numpy())}

    constant_rates = np.ones(ours.shape)  # With b = 1, a is the mean count for a unit of time.
    constant_rates[:, 0::2] = counts.sum(axis=3).mean(axis=1) / np.ptp(_PAPER.times) / _PAPER.frailty_mean
    for start_name, first in {"as given": np.array(start), "from the data": constant_rates}.items():
        for radius_name, radii in {"as given": np.array(radius), "a tenth of that": np.array(radius) / 10}.items():
            found = printed_algorithm(counts, _PAPER, gamma, first, radii, iterations, constraints=_ORDER_AS_MATRIX)
            results["as printed", start_name, radius_name] = found

    frames = []
    for (algorithm, start_name, radius_name), (estimate, converged) in results.items():
        squared_errors = pd.DataFrame((estimate - _TRUTH.to_numpy() * _UNITS) ** 2, columns=_NAMES)
        columns = {
            "parameter": _NAMES,
            "mse": squared_errors.mean(),
            "mse_mcse": squared_errors.sem(),
            "median_distance_from_ours": np.nanmedian(np.abs(estimate - ours), axis=0),
            "converged": converged.sum(),
            "replicates": replicates,
            "data": "simulated",
        }
        frames.append(pd.DataFrame({"algorithm": algorithm, "start": start_name, "radius": radius_name, **columns}))
    return pd.concat(frames, ignore_index=True)
