"""An experiment, not an estimator: confine the search to a box around the true value, as the paper's listing does.

The box caps each squared error at its half-width squared, so the MSE is small even on unrelated data.
"""

from dataclasses import replace

import pandas as pd

from paneldpd.api.fitting import fit_many
from paneldpd.paper.performance import SCORED
from paneldpd.paper.scenarios import Design, generate

_PAPER = Design("box", 4.5, "mean", (0.9, 0.6), (0.5, 0.2), (0.01, 0.35, 0.69, 1.12), 100, ())
_UNRELATED = replace(_PAPER, a=(0.2, 3.0), b=(1.5, 1.0))
_HALF_WIDTHS = pd.Series({"a[1]": 0.05746, "b[1]": 0.07415, "a[2]": 0.06524, "b[2]": 0.07670})  # From the listing.


def box_experiment(seed: int, replicates: int, gamma: float = 0.5) -> pd.DataFrame:
    """The MSE around the paper's true value, on its scale, with and without the box."""
    names = _HALF_WIDTHS.index
    units, truth = _PAPER.paper_units(names.tolist()), _PAPER.truth[names]
    box = [
        f"{centre - half} <= {name} <= {centre + half}"
        for name, centre, half in zip(names, truth, _HALF_WIDTHS / units, strict=True)
    ]
    frames = []
    for source, design in {
        "simulated from the true value": _PAPER,
        "simulated from an unrelated value": _UNRELATED,
    }.items():
        counts = generate(design, "paper", 0, seed, range(1, replicates + 1))
        for search, constraints in {"free": [], "box around the true value": box}.items():
            fits = fit_many(counts, design.times, gamma, frailty="exponential", constraints=constraints)
            usable = fits["status"].isin(SCORED)
            squares = ((fits.loc[usable, names] - truth) * units) ** 2
            columns = {"mse": squares.mean(), "mse_mcse": squares.sem(), "half_width_squared": _HALF_WIDTHS**2}
            frames.append(
                pd.DataFrame(
                    {"data": source, "search": search, "parameter": names, **columns, "failed": (~usable).sum()}
                )
            )
    return pd.concat(frames, ignore_index=True)
