"""An experiment, not an estimator: confine the search to a box around the true value, as the paper's listing does.

The box caps each squared error at its half-width squared, so the MSE is small even on unrelated data.
"""

from dataclasses import replace

import pandas as pd

from paneldpd.api.batches import fit_many
from paneldpd.core.arrays import Array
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
