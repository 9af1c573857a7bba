"""How improbable each subject is under the distribution fitted for its visits and covariates.

The DPD weight f^γ would not do: it is small for anyone with many events or many visits.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.families.family import Need
from paneldpd.core.model.means import Model
from paneldpd.core.model.sampling import draw_given_frailty
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.bootstrap import COSTLY_CELLS, FEW_HITS

FALSE_DISCOVERY_RATE = 0.05
_FIRST_DRAWS = 200
_GROWTH = 4  # Each further round has this many times the draws so far.
_ENOUGH_HITS = 20  # Draws as improbable as the subject. With these, its tail probability is precise enough.
_CELL_BUDGET = 300_000_000  # Simulated counts, after the first round.


class _Design(NamedTuple):
    """Subjects with the same visits and covariates. They have one distribution, and so can share their draws."""

    subjects: Array
    log_means: Array  # (cells of one subject,)
    events: Array  # Each cell's event type.


def unusual_subjects(estimate: Estimate, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each subject, the least probable first, with the cell that departs most from its other cells."""
    estimate.spec.family.require(Need.DISTRIBUTION, "unusual_subjects")
    panel = estimate.panel
    x = estimate.x
    model = estimate.spec.model
    layout = model.layout
    counts = panel.data["count"].to_numpy()
    log_means = model.log_cell_means(x)[0]
    means = np.exp(log_means)
    tail_probabilities, log_densities = _tail_probabilities(estimate, counts, log_means, rng)

    expected, deviance = _given_other_cells(model, counts, means, frailty_variance=float(model.variance(x)[0]))
    by_subject_then_deviance = np.lexsort((-deviance, layout.cell_subject))
    worst_cells = by_subject_then_deviance[layout.first_cell[:-1]]

    columns = {
        "tail_probability": tail_probabilities,
        "unusual": _benjamini_hochberg(tail_probabilities),
        "total": layout.subject_sums(counts),
        "expected_total": layout.subject_sums(estimate.means),
    }
    for name in ("event", "start", "end", "count"):
        columns[name] = panel.data[name].iloc[worst_cells].to_numpy()
    columns["expected_count"] = expected[worst_cells]
    table = pd.DataFrame(columns, index=pd.Index(panel.subjects, name="subject"))
    order = np.lexsort((log_densities.round(8), tail_probabilities))  # Rounded, so that ties keep the file's order.
    return table.iloc[order[estimate.spec.is_observed[worst_cells][order]]]


def _benjamini_hochberg(p_values: Array) -> Array:
    """Which p-values the step-up rule of Benjamini and Hochberg (1995) rejects."""
    ranked = np.sort(p_values)
    thresholds = FALSE_DISCOVERY_RATE * np.arange(1, len(ranked) + 1) / len(ranked)
    largest_rejected = ranked[ranked <= thresholds].max(initial=0)
    return p_values <= largest_rejected


def _tail_probabilities(
    estimate: Estimate, counts: Array, log_means: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """P(f(N) ≤ f(observed)) by simulation, and log f(observed). Designs with few such draws get more draws."""
    objective = estimate.solver.objective
    x = estimate.x[0]
    layout = objective.model.layout
    observed = np.zeros(layout.subjects)
    pending = []
    for subjects in np.split(layout.members, layout.first_member[1:-1]):
        cells_per_subject = layout.first_cell[subjects[0] + 1] - layout.first_cell[subjects[0]]
        cells = layout.first_cell[subjects][:, None] + np.arange(cells_per_subject)
        design = _Design(subjects, log_means=log_means[cells[0]], events=layout.cell_event[cells[0]])
        observed[subjects] = objective.log_densities(x, counts[cells], design.log_means, design.events)
        pending.append(design)

    # Enough draws for the most extreme subject to clear its threshold, as far as the budget allows.
    most_draws = max(20_000, int(4 * layout.subjects / FALSE_DISCOVERY_RATE))
    enough_hits = _ENOUGH_HITS if layout.cells < COSTLY_CELLS else FEW_HITS
    budget = _CELL_BUDGET
    round_size = _FIRST_DRAWS
    hits = np.zeros(layout.subjects)
    draws = np.zeros(layout.subjects)
    while pending and round_size > 0:
        for design in pending:
            hits[design.subjects] += _count_hits(estimate, design, observed[design.subjects], round_size, rng)
            draws[design.subjects] += round_size
        pending = [design for design in pending if hits[design.subjects].min() < enough_hits]
        cells_per_draw = max(1, sum(len(design.events) for design in pending))
        draws_so_far = int(draws.max())
        round_size = min(_GROWTH * draws_so_far, most_draws - draws_so_far, budget // cells_per_draw)
        budget -= round_size * cells_per_draw
    return (hits + 1) / (draws + 1), observed


def _count_hits(estimate: Estimate, design: _Design, observed: Array, draws: int, rng: np.random.Generator) -> Array:
    """For each of a design's subjects, how many of `draws` simulated subjects have a log density as low as its."""
    objective = estimate.solver.objective
    x = estimate.x[0]
    variation = objective.model.variation(x)
    hits = np.zeros(len(observed))
    for part in chunks(draws, len(design.events)):
        who = np.full(part.stop - part.start, design.subjects[0])
        frailties = estimate.spec.family.draw_frailties(rng, estimate.spread, objective.model.layout, who)
        frailty_columns = design.events % frailties.shape[1]  # A shared frailty has only one.
        means = frailties[:, frailty_columns] * np.exp(design.log_means)
        simulated = draw_given_frailty(rng, means, variation, design.events)
        log_densities = objective.log_densities(x, simulated, design.log_means, design.events)
        hits += np.searchsorted(np.sort(log_densities), observed + 1e-9, side="right")
    return hits


def _given_other_cells(model: Model, counts: Array, means: Array, frailty_variance: float) -> tuple[Array, Array]:
    """Each cell's expected count given the other cells with its frailty, and half its deviance from that."""
    other_counts = model.group_sums(counts) - counts
    other_means = model.group_sums(means) - means
    expected = means * (1 + frailty_variance * other_counts) / (1 + frailty_variance * other_means)
    log_ratio_term = special.xlogy(counts, counts / expected)
    if frailty_variance == 0:  # Poisson.
        return expected, log_ratio_term - counts + expected
    shape = 1 / frailty_variance + other_counts  # Of the frailty's posterior, and so of the negative binomial.
    return expected, log_ratio_term - (counts + shape) * np.log((counts + shape) / (expected + shape))
