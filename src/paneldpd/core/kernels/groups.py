"""What the likelihood's two kernels share. A *group* is a run of cells with one frailty.

Each event type has a block of slots: its baseline's coefficients, a constant, and its covariates. After the blocks come
ρ = −log κ and then τ = −log φ, for each event type. A cell touches only the slots of its nonzero covariates, so a
factor costs no more than a number.

The kernels fill the upper triangle of `Sums.hessian`, and leave Σ weight·log n! out of the value. `Sums.scores` is
(B, groups, slots + 1), and holds each group's ∇V and then its V.
"""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper
from paneldpd.core.kernels.arguments import Parameters, Sums


class Cells(NamedTuple):
    first: Array  # (groups + 1,)
    design_cell: Array  # (cells,)
    event: Array  # (design cells,)
    interval: Array
    offset: Array
    row: Array  # of covariates
    first_entry: Array  # (rows + 1,) into the next two: the constant, and the nonzero covariates
    column: Array
    entry: Array


class Data(NamedTuple):
    """Each has a row for each data set, or one for all."""

    counts: Array  # (…, cells)
    robustness: Array  # (…, cells) each count's weight
    weight: Array  # (…, groups)


class Scratch(NamedTuple):
    mean: Array  # (cells of a group,)
    slot: Array  # One cell's slots.
    eta_gradient: Array  # Its ∇η in those.
    baseline_sum: Array  # Σ μ·∇η in the baseline's coefficients, over neighbouring cells with equal covariates.
    touched: Array  # The group's slots.
    is_touched: Array  # (slots,)
    score: Array  # (slots,) the group's ∇V
    given_frailty: Array  # (slots, nodes) the part of the score that varies with the frailty


def allocate_scratch(cells: int, slots: int, nodes: int) -> Scratch:
    return Scratch(
        mean=np.zeros(cells),
        slot=np.zeros(slots, np.uint32),
        eta_gradient=np.zeros(slots),
        baseline_sum=np.zeros(slots),
        touched=np.zeros(slots, np.uint32),
        is_touched=np.zeros(slots, bool),
        score=np.zeros(slots),
        given_frailty=np.zeros((slots, nodes)),
    )


@helper
def data_set(data: Data, row: int) -> tuple[Array, Array, Array]:
    counts = data.counts[row % len(data.counts)]
    robustness = data.robustness[row % len(data.robustness)]
    weight = data.weight[row % len(data.weight)]
    return counts, robustness, weight


@helper
def load_group(
    cells: Cells, counts: Array, robustness: Array, at: Parameters, b: int, low: int, high: int, work: Scratch
) -> tuple[float, float, float]:
    """Fill in the means of the cells from `low` to `high`. Returns N, M and Σ n·η, with the counts' weights."""
    total = 0.0
    mean = 0.0
    log_mass = 0.0
    linear_predictor = 0.0
    last_key = -1
    for c in range(low, high):
        cell = np.uint64(cells.design_cell[c])
        event = np.uint32(cells.event[cell])
        row = cells.row[cell]
        key = row * at.effects.shape[1] + event
        if key != last_key:  # Neighbours often have the same covariates and event type.
            last_key = key
            linear_predictor = 0.0
            for entry in range(cells.first_entry[row], cells.first_entry[row + 1]):
                column = cells.column[np.uint64(entry)]
                linear_predictor += at.effects[b, event, column] * cells.entry[np.uint64(entry)]
        log_mean = at.log_baseline[b, event, np.uint32(cells.interval[cell])] + cells.offset[cell] + linear_predictor
        cell_mean = math.exp(log_mean)
        work.mean[c - low] = cell_mean
        total += robustness[c] * counts[c]
        mean += robustness[c] * cell_mean
        log_mass += robustness[c] * counts[c] * log_mean
    return total, mean, log_mass


@helper
def fill_slots(cells: Cells, at: Parameters, b: int, cell: int, work: Scratch) -> int:
    """A design cell's slots, in order, and its ∇η there. Returns their number."""
    coefficients = at.baseline_gradient.shape[3]
    event = np.uint32(cells.event[cell])
    row = cells.row[cell]
    block = event * (coefficients + at.effects.shape[2])
    for a in range(coefficients):
        work.slot[a] = block + a
        work.eta_gradient[a] = at.baseline_gradient[b, event, cells.interval[cell], a]
    size = coefficients
    for entry in range(cells.first_entry[row], cells.first_entry[row + 1]):
        work.slot[size] = block + coefficients + cells.column[np.uint64(entry)]
        work.eta_gradient[size] = cells.entry[np.uint64(entry)]
        size += 1
    return size


@helper
def touch(slot: int, used: int, work: Scratch) -> int:
    """Add a slot to the group's, of which there were `used`. Returns their number."""
    if work.is_touched[slot]:
        return used
    work.is_touched[slot] = True
    work.touched[used] = slot
    return used + 1


@helper
def finish_group(
    b: int, group: int, weight: float, value: float, used: int, nodes: int, work: Scratch, sums: Sums
) -> None:
    """Add a group's value and score to `sums`, and clear its slots."""
    wants_scores = len(sums.scores) > 0
    sums.value[b] += weight * value
    if wants_scores:
        sums.scores[b, group, len(work.score)] = value
    for a in range(used):
        slot = work.touched[a]
        sums.gradient[b, slot] += weight * work.score[slot]
        if wants_scores:
            sums.scores[b, group, slot] = work.score[slot]
        work.score[slot] = 0.0
        work.is_touched[slot] = False
        for k in range(nodes):
            work.given_frailty[slot, k] = 0.0
