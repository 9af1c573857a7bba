"""How improbable each subject is under its own fitted distribution.

The DPD weight f^γ would not do: it is small for anyone with many events or many visits.
"""

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.kernels.density import log_densities
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.means import Model
from paneldpd.core.model.sampling import draw_frailty
from paneldpd.panel import Panel

FALSE_DISCOVERY_RATE = 0.05
_FIRST_DRAWS, _GROWTH, _ENOUGH_HITS = 200, 4, 20
_CELL_BUDGET = 300_000_000


def unusual_subjects(panel: Panel, model: Model, x: Array, rng: np.random.Generator) -> pd.DataFrame:
    layout, counts = model.layout, panel.data["count"].to_numpy()
    log_means, variance = model.log_cell_means(x)[0], float(model.split(x)[2][0])
    means = np.exp(log_means)
    tail, observed = _tail_probabilities(layout, counts, log_means, variance, rng)

    # Benjamini and Hochberg's step-up rule.
    ranked = np.sort(tail)
    passing = ranked[ranked <= FALSE_DISCOVERY_RATE * np.arange(1, len(tail) + 1) / len(tail)]
    expected, surprise = _given_other_cells(layout, counts, means, variance)
    blamed = np.lexsort((-surprise, layout.to_cells(np.arange(layout.subjects))))[layout.first_cell[:-1]]
    cells = panel.data.iloc[blamed]
    table = pd.DataFrame(
        {
            "tail_probability": tail,
            "unusual": tail <= passing.max(initial=0),
            "total": layout.subject_sums(counts),
            "expected_total": layout.subject_sums(means),
            **{name: cells[name].to_numpy() for name in ("event", "start", "end", "count")},
            "expected_count": expected[blamed],
        },
        pd.Index(panel.subjects, name="subject"),
    )
    return table.iloc[np.lexsort((observed, tail))]


def _tail_probabilities(
    layout: Layout, counts: Array, log_means: Array, variance: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """P(f(N) ≤ f(observed)) by simulation, and log f(observed). Designs with few such draws get more draws."""
    observed, hits, draws = np.zeros((3, layout.subjects))
    pending = []
    for members in np.split(layout.members, layout.first_member[1:-1]):
        cells = layout.first_cell[members][:, None] + np.arange(
            layout.first_cell[members[0] + 1] - layout.first_cell[members[0]]
        )
        observed[members] = log_densities(counts[cells], log_means[cells[0]], variance)
        pending.append((members, log_means[cells[0]]))

    # Enough draws for the most extreme subject to clear its threshold, as far as the budget allows.
    enough, budget, size = max(20_000, int(4 * layout.subjects / FALSE_DISCOVERY_RATE)), _CELL_BUDGET, _FIRST_DRAWS
    while pending and size > 0:
        for members, own in pending:
            for part in chunks(size, len(own)):
                simulated = rng.poisson(draw_frailty(rng, variance, part.stop - part.start)[:, None] * np.exp(own))
                ranked = np.sort(log_densities(simulated, own, variance))
                hits[members] += np.searchsorted(ranked, observed[members] + 1e-9, side="right")
            draws[members] += size
        pending = [(members, own) for members, own in pending if hits[members].min() < _ENOUGH_HITS]
        cells_a_draw, done = max(1, sum(len(own) for _, own in pending)), int(draws.max())
        size = min(_GROWTH * done, enough - done, budget // cells_a_draw)
        budget -= size * cells_a_draw
    return (hits + 1) / (draws + 1), observed


def _given_other_cells(layout: Layout, counts: Array, means: Array, variance: float) -> tuple[Array, Array]:
    """Each cell's expected count given its subject's other cells, and its deviance from that."""
    seen = layout.to_cells(layout.subject_sums(counts)) - counts
    due = layout.to_cells(layout.subject_sums(means)) - means
    expected = means * (1 + variance * seen) / (1 + variance * due)
    deviance = special.xlogy(counts, counts / expected)
    if variance == 0:
        return expected, deviance - counts + expected
    shape = 1 / variance + seen
    return expected, deviance - (counts + shape) * np.log((counts + shape) / (expected + shape))
