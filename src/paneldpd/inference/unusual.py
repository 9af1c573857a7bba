"""How improbable each subject is under its own fitted distribution.

The DPD weight f^γ would not do: it is small for anyone with many events or many visits.
"""

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.means import Model
from paneldpd.core.model.sampling import draw_frailties, draw_given_frailty
from paneldpd.core.objectives.interface import Objective
from paneldpd.panel import Panel

FALSE_DISCOVERY_RATE = 0.05
_FIRST_DRAWS, _GROWTH, _ENOUGH_HITS = 200, 4, 20
_CELL_BUDGET = 300_000_000


def unusual_subjects(panel: Panel, objective: Objective, x: Array, rng: np.random.Generator) -> pd.DataFrame:
    model, layout, counts = objective.model, objective.model.layout, panel.data["count"].to_numpy()
    log_means, variance = model.log_cell_means(x)[0], float(model.variance(x)[0])
    means = np.exp(log_means)
    tail, observed = _tail_probabilities(objective, x[0], counts, log_means, rng)

    # Benjamini and Hochberg's step-up rule.
    ranked = np.sort(tail)
    passing = ranked[ranked <= FALSE_DISCOVERY_RATE * np.arange(1, len(tail) + 1) / len(tail)]
    expected, surprise = _given_other_cells(model, counts, means, variance)
    blamed = np.lexsort((-surprise, layout.cell_subject))[layout.first_cell[:-1]]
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
    return table.iloc[np.lexsort((observed.round(8), tail))]  # Ties keep the file's order, whatever the rounding.


def _tail_probabilities(
    objective: Objective, x: Array, counts: Array, log_means: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """P(f(N) ≤ f(observed)) by simulation, and log f(observed). Designs with few such draws get more draws."""
    layout, variation, shared = (
        objective.model.layout,
        objective.model.variation(x),
        objective.model.distribution.shared,
    )
    observed, hits, draws = np.zeros((3, layout.subjects))
    pending = []
    for members in np.split(layout.members, layout.first_member[1:-1]):
        cells = layout.first_cell[members][:, None] + np.arange(
            layout.first_cell[members[0] + 1] - layout.first_cell[members[0]]
        )
        observed[members] = objective.log_densities(x, counts[cells], log_means[cells[0]], layout.cell_event[cells[0]])
        pending.append((members, cells[0]))

    # Enough draws for the most extreme subject to clear its threshold, as far as the budget allows.
    enough, budget, size = max(20_000, int(4 * layout.subjects / FALSE_DISCOVERY_RATE)), _CELL_BUDGET, _FIRST_DRAWS
    while pending and size > 0:
        for members, own in pending:
            for part in chunks(size, len(own)):
                frailty, event = (
                    draw_frailties(rng, variation.kappa, part.stop - part.start, shared),
                    layout.cell_event[own],
                )
                means = frailty[:, event % frailty.shape[1]] * np.exp(log_means[own])
                simulated = draw_given_frailty(rng, means, variation, event)
                ranked = np.sort(objective.log_densities(x, simulated, log_means[own], event))
                hits[members] += np.searchsorted(ranked, observed[members] + 1e-9, side="right")
            draws[members] += size
        pending = [(members, own) for members, own in pending if hits[members].min() < _ENOUGH_HITS]
        cells_a_draw, done = max(1, sum(len(own) for _, own in pending)), int(draws.max())
        size = min(_GROWTH * done, enough - done, budget // cells_a_draw)
        budget -= size * cells_a_draw
    return (hits + 1) / (draws + 1), observed


def _given_other_cells(model: Model, counts: Array, means: Array, variance: float) -> tuple[Array, Array]:
    """Each cell's expected count given the other cells with its frailty, and its deviance from that."""
    seen = model.group_sums(counts) - counts
    due = model.group_sums(means) - means
    expected = means * (1 + variance * seen) / (1 + variance * due)
    deviance = special.xlogy(counts, counts / expected)
    if variance == 0:
        return expected, deviance - counts + expected
    shape = 1 / variance + seen
    return expected, deviance - (counts + shape) * np.log((counts + shape) / (expected + shape))
