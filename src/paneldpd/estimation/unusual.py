"""How improbable each subject is under its own fitted distribution.

The DPD weight f^γ would not do: it is small for anyone with many events or many visits.
"""

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.layout import Layout
from paneldpd.core.model import Model, log_densities
from paneldpd.core.sampling import draw_frailty
from paneldpd.panel import Panel

FALSE_DISCOVERY_RATE = 0.05
_FIRST_DRAWS, _GROWTH, _ENOUGH_HITS = 100, 8, 20
_CELLS_A_ROUND = 30_000_000


def unusual_subjects(panel: Panel, model: Model, x: Array, rng: np.random.Generator) -> pd.DataFrame:
    layout, counts = model.layout, panel.data["count"].to_numpy()
    log_means, variance = model.log_cell_means(x)[0], float(model.split(x)[2][0])
    means = np.exp(log_means)
    observed = log_densities(counts[None], log_means[None], layout.first_cell, np.array([variance]))[0]
    tail = _tail_probabilities(layout, log_means, variance, observed, rng)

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
    layout: Layout, log_means: Array, variance: float, observed: Array, rng: np.random.Generator
) -> Array:
    """P(f(N) ≤ f(observed)) by simulation. Subjects that few draws have matched get more draws."""
    design = np.empty(layout.subjects, int)
    design[layout.members] = np.repeat(np.arange(len(layout.first_member) - 1), np.diff(layout.first_member))
    hits, draws = np.zeros((2, layout.subjects))
    pending, batch = np.arange(layout.subjects), _FIRST_DRAWS
    # Enough to reach the most extreme subject's threshold a few times over.
    while len(pending) and draws.max() < max(20_000, 4 * layout.subjects / FALSE_DISCOVERY_RATE):
        groups = [pending[places] for places in pd.Series(pending).groupby(design[pending]).indices.values()]
        cells = [log_means[layout.first_cell[group[0]] : layout.first_cell[group[0] + 1]] for group in groups]
        affordable = max(_FIRST_DRAWS, _CELLS_A_ROUND // sum(map(len, cells)))
        size = max(min(batch, affordable), min(2_000, affordable // 10))
        for group, own in zip(groups, cells, strict=True):
            for part in chunks(size, len(own)):
                number = part.stop - part.start
                simulated = rng.poisson(draw_frailty(rng, variance, number)[:, None] * np.exp(own))
                ranked = np.sort(
                    log_densities(simulated, own[None], np.array([0, len(own)]), np.array([variance]))[:, 0]
                )
                hits[group] += np.searchsorted(ranked, observed[group] + 1e-9, side="right")
        draws[pending] += size
        if batch > affordable * _GROWTH:
            break
        pending, batch = pending[hits[pending] < _ENOUGH_HITS], max(batch, size) * _GROWTH
    return (hits + 1) / (draws + 1)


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
