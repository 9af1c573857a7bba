"""The kernels of `objectives.likelihood`. A *group* is a run of cells with one frailty.

Derivatives are taken in *slots*. Each event type has a block of them: its baseline's coefficients, a constant, and its
covariates. After the blocks come −log κ and then −log φ, for each event type. A cell touches only the slots of its
nonzero covariates, so a factor costs no more than a number.
"""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.density import negative_binomial, no_events
from paneldpd.core.kernels.gamma_functions import normaliser, real_rising

_SIDE = 100  # The most nodes on each side of the mode.
_NEGLIGIBLE = -22.0  # A node's log weight, against the mode's.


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
    robustness: Array  # (…, cells)
    weight: Array  # (…, groups)


class Parameters(NamedTuple):
    data_sets: Array  # (B,)
    log_baseline: Array  # (B, events, intervals)
    baseline_gradient: Array  # (B, events, intervals, coefficients)
    effects: Array  # (B, events, 1 + covariates)
    kappa: Array  # (B, events)
    phi: Array


class Sums(NamedTuple):
    value: Array  # (B,) without Σ say·log n!
    gradient: Array  # (B, slots)
    hessian: Array  # (B, slots, slots), of which only the upper triangle counts
    pull: Array  # (B, events, intervals) ∂value/∂log_baseline
    scores: Array  # (B or 0, groups, slots + 1) each group's ∇V, and last its V


class Scratch(NamedTuple):
    mean: Array  # (cells of a group,)
    slot: Array  # One cell's slots, and its ∇η there.
    slope: Array
    run: Array  # Σ μ·∇η in the baseline's coefficients, over like cells.
    touched: Array  # The group's slots.
    is_touched: Array
    score: Array  # (slots,)
    along: Array  # (slots, nodes) what the frailty's uncertainty moves
    nodes: Array  # (3, nodes) y = log Z, e^y, and the weight
    logs: Array  # (cells of a group, nodes) log(1 + φm)


def allocate_scratch(cells: int, slots: int, dispersed: bool) -> Scratch:
    nodes = 2 * _SIDE if dispersed else 1
    return Scratch(
        mean=np.zeros(cells),
        slot=np.zeros(slots, np.uint32),
        slope=np.zeros(slots),
        run=np.zeros(slots),
        touched=np.zeros(slots, np.uint32),
        is_touched=np.zeros(slots, bool),
        score=np.zeros(slots),
        along=np.zeros((slots, nodes)),
        nodes=np.zeros((3, nodes)),
        logs=np.zeros((cells, nodes)),
    )


@kernel
def poisson(cells: Cells, data: Data, at: Parameters, first: int, last: int, work: Scratch, sums: Sums) -> None:
    """With φ = 0 the frailty integrates out, and its law given the counts is gamma."""
    for b in range(len(at.data_sets)):
        counts, robustness, weights = _data_set(data, at.data_sets[b])
        hessian, events, pulls, dues = sums.hessian[b], at.kappa.shape[1], 0.0, 0.0
        coefficients = np.uint32(at.baseline_gradient.shape[3])
        block_size = coefficients + at.effects.shape[2]
        for group in range(first, last):
            weight, low, high = weights[group], cells.first[group], cells.first[group + 1]
            if weight == 0 and not len(sums.scores):
                continue
            total, mean, log_mass = _load(cells, counts, robustness, at, b, low, high, work)
            owner = cells.event[cells.design_cell[low]]
            kappa, shape_slot = at.kappa[b, owner], np.uint32(len(hessian) - 2 * events + owner)
            log_total, _, turn, _, mixed, turn_turn = negative_binomial(mean, kappa, total)
            frailty, used = (1 + kappa * total) / (1 + kappa * mean), 0
            # Neighbours with the same type and covariates differ in their baselines alone, and are added as one.
            for c in range(low, high):
                cell, due = np.uint64(cells.design_cell[c]), robustness[c] * work.mean[c - low]
                event, interval = np.uint32(cells.event[cell]), np.uint32(cells.interval[cell])
                pull, block = frailty * due - robustness[c] * counts[c], np.uint32(event * block_size)
                sums.pull[b, event, interval] += weight * pull
                pulls, dues = pulls + pull, dues + due
                for a in range(coefficients):
                    slope = at.baseline_gradient[b, event, interval, a]
                    work.score[block + a] += pull * slope
                    work.run[a] += due * slope
                    for other in range(a + np.uint32(1)):
                        bend = weight * frailty * due * slope * at.baseline_gradient[b, event, interval, other]
                        hessian[block + other, block + a] += bend
                following = np.uint64(cells.design_cell[min(c + 1, high - 1)])
                if c + 1 < high and cells.row[following] == cells.row[cell] and cells.event[following] == event:
                    continue
                for a in range(_fill_slots(cells, at, b, cell, work)):
                    slot, slope = work.slot[a], work.slope[a]
                    used = _touch(slot, used, work)
                    if a < coefficients:
                        work.slope[a], work.run[a] = work.run[a] / max(dues, 1e-300), 0.0
                    else:
                        work.score[slot] += pulls * slope
                        for other in range(a + 1):
                            hessian[work.slot[other], slot] += weight * frailty * dues * slope * work.slope[other]
                    work.along[slot, 0] += dues * work.slope[a]
                pulls = dues = 0.0
            spread, mixed = weight * kappa * frailty / (1 + kappa * mean), weight * mixed / max(mean, 1e-300)
            for a in range(used):
                row, along = work.touched[a], work.along[work.touched[a], 0]
                for place in range(a, used):
                    other = work.touched[place]
                    hessian[min(row, other), max(row, other)] -= spread * along * work.along[other, 0]
                hessian[row, shape_slot] -= mixed * along
            hessian[shape_slot, shape_slot] -= weight * turn_turn
            used = _touch(shape_slot, used, work)
            work.score[shape_slot] = -turn
            _finish(b, group, weight, -log_mass - log_total, used, 1, work, sums)


@kernel
def dispersed(cells: Cells, data: Data, at: Parameters, first: int, last: int, work: Scratch, sums: Sums) -> None:
    """Negative binomial counts given the frailty. With ℓ the log integrand, ∇²V = −E ∇²ℓ − Var ∇ℓ (Louis, 1982)."""
    for b in range(len(at.data_sets)):
        counts, robustness, weights = _data_set(data, at.data_sets[b])
        hessian, events, (y, z, share) = (
            sums.hessian[b],
            at.kappa.shape[1],
            (work.nodes[0], work.nodes[1], work.nodes[2]),
        )
        for group in range(first, last):
            weight, low, high = weights[group], cells.first[group], cells.first[group + 1]
            if weight == 0 and not len(sums.scores):
                continue
            total, mean, log_mass = _load(cells, counts, robustness, at, b, low, high, work)
            owner = cells.event[cells.design_cell[low]]
            kappa, shape_slot = at.kappa[b, owner], np.uint32(len(hessian) - 2 * events + owner)
            nodes, log_integral = _place_nodes(
                cells, counts, robustness, at.phi[b], kappa, low, high, total, mean, work
            )
            used = 0
            for c in range(low, high):
                event, n, mu = cells.event[cells.design_cell[c]], counts[c], work.mean[c - low]
                phi, phi_slot = at.phi[b, event], np.uint32(len(hessian) - events + event)
                log_rising, digamma, trigamma = real_rising(phi, float(n))
                used = _touch(phi_slot, used, work)
                pull = bend = mixed = turn = turn_turn = 0.0
                for k in range(nodes):
                    m = mu * z[k]
                    empty = 1 / (1 + phi * m)
                    slope = (n - m) * empty
                    own_turn = digamma - (work.logs[c - low, k] / phi if phi > 0 else m) - slope
                    pull, bend = pull - share[k] * slope, bend + share[k] * m * (1 + phi * n) * empty * empty
                    mixed, turn = mixed + share[k] * slope * phi * m * empty, turn + share[k] * own_turn
                    turn_turn += share[k] * (own_turn + trigamma + empty * (m + slope))
                    work.along[phi_slot, k] += robustness[c] * own_turn
                    work.logs[c - low, k] = robustness[c] * slope
                sums.pull[b, event, cells.interval[cells.design_cell[c]]] += weight * robustness[c] * pull
                for a in range(_fill_slots(cells, at, b, np.uint64(cells.design_cell[c]), work)):
                    used = _touch(work.slot[a], used, work)
                    work.score[work.slot[a]] += robustness[c] * pull * work.slope[a]
                    for before in range(a + 1):
                        hessian[work.slot[before], work.slot[a]] += (
                            weight * robustness[c] * bend * work.slope[a] * work.slope[before]
                        )
                    hessian[work.slot[a], phi_slot] -= weight * robustness[c] * mixed * work.slope[a]
                    for k in range(nodes):
                        work.along[work.slot[a], k] += work.logs[c - low, k] * work.slope[a]
                hessian[phi_slot, phi_slot] -= weight * robustness[c] * turn_turn
                work.score[phi_slot] -= robustness[c] * turn
                log_mass += robustness[c] * log_rising
            if kappa > 0:
                log_front, front, front_front = normaliser(1 / kappa)
                used, turn = _touch(shape_slot, used, work), 0.0
                for k in range(nodes):
                    work.along[shape_slot, k] = (y[k] - math.expm1(y[k])) / kappa
                    turn += share[k] * work.along[shape_slot, k]
                hessian[shape_slot, shape_slot] -= weight * (front_front + turn)
                work.score[shape_slot], log_mass = -front - turn, log_mass + log_front
            for a in range(used):
                row, centre = work.touched[a], 0.0
                for k in range(nodes):
                    centre += share[k] * work.along[row, k]
                for k in range(nodes):
                    work.along[row, k] -= centre
                for other in work.touched[: a + 1]:
                    covariance = 0.0
                    for k in range(nodes):
                        covariance += share[k] * work.along[row, k] * work.along[other, k]
                    hessian[min(row, other), max(row, other)] -= weight * covariance
            _finish(b, group, weight, -log_mass - log_integral, used, nodes, work, sums)


@helper
def _place_nodes(
    cells: Cells,
    counts: Array,
    robustness: Array,
    phis: Array,
    kappa: float,
    low: int,
    high: int,
    total: float,
    mean: float,
    work: Scratch,
) -> tuple[int, float]:
    """The trapezoid rule about the mode in y = log Z. Steps grow on the left, where the tail falls only as e^(y/κ).

    Fills the nodes with their shares of the integral, and returns their number and its log.
    """
    shape = 1 / kappa if kappa > 0 else 0.0
    mode, step = math.log((1 + kappa * total) / (1 + kappa * mean)), 1.0
    for _ in range(80 if kappa > 0 else 0):
        z = math.exp(mode)
        slope, bend = shape * (1 - z), shape * z
        for c in range(low, high):
            phi, m = phis[cells.event[cells.design_cell[c]]], work.mean[c - low] * z
            slope += robustness[c] * (counts[c] - m) / (1 + phi * m)
            bend += robustness[c] * m * (1 + phi * counts[c]) / (1 + phi * m) ** 2
        mode, step = mode + min(max(slope / bend, -1.0), 1.0), 1 / math.sqrt(1.7 * bend + 5)
        if not abs(slope / bend) > 0.1 * step:
            break
    nodes, t, peak, integral = 0, 0, 0.0, 0.0
    while True:
        stretch = 0.2 * math.exp(-t / 4) if kappa > 0 else 0.0
        y = mode + step * (t - stretch)
        z, value = math.exp(y), total * y + shape * (y - math.expm1(y))
        for c in range(low, high):
            log_ratio, log_empty = no_events(work.mean[c - low] * z, phis[cells.event[cells.design_cell[c]]])
            work.logs[c - low, nodes], value = log_ratio, value + robustness[c] * (log_empty - counts[c] * log_ratio)
        peak = value if nodes == 0 else peak
        work.nodes[0, nodes], work.nodes[1, nodes] = y, z
        work.nodes[2, nodes] = math.exp(value - peak) * (1 + stretch / 4)
        integral, nodes = integral + work.nodes[2, nodes], nodes + 1
        ended = not value - peak > _NEGLIGIBLE or abs(t) == _SIDE - 1
        if kappa == 0 or (ended and t < 0):
            break
        t = -1 if ended else t + (1 if t >= 0 else -1)
    for k in range(nodes):
        work.nodes[2, k] /= integral
    return nodes, peak + math.log(integral * step)


@helper
def _data_set(data: Data, row: int) -> tuple[Array, Array, Array]:
    return (
        data.counts[row % len(data.counts)],
        data.robustness[row % len(data.robustness)],
        data.weight[row % len(data.weight)],
    )


@helper
def _load(
    cells: Cells, counts: Array, robustness: Array, at: Parameters, b: int, low: int, high: int, work: Scratch
) -> tuple[float, float, float]:
    """Fill in a group's means. Returns N, M and Σ n·η, in which each cell counts by its say."""
    total = mean = log_mass = linear = 0.0
    known = -1
    for c in range(low, high):
        cell = np.uint64(cells.design_cell[c])
        event = np.uint32(cells.event[cell])
        row = cells.row[cell]
        if known != row * at.effects.shape[1] + event:
            known, linear = row * at.effects.shape[1] + event, 0.0
            for entry in range(cells.first_entry[row], cells.first_entry[row + 1]):
                linear += at.effects[b, event, cells.column[np.uint64(entry)]] * cells.entry[np.uint64(entry)]
        log_mean = at.log_baseline[b, event, np.uint32(cells.interval[cell])] + cells.offset[cell] + linear
        work.mean[c - low] = mu = math.exp(log_mean)
        total, mean, log_mass = (
            total + robustness[c] * counts[c],
            mean + robustness[c] * mu,
            log_mass + robustness[c] * counts[c] * log_mean,
        )
    return total, mean, log_mass


@helper
def _fill_slots(cells: Cells, at: Parameters, b: int, cell: int, work: Scratch) -> int:
    """A design cell's slots, in order, and its ∇η there. Returns their number."""
    size, event, row = at.baseline_gradient.shape[3], np.uint32(cells.event[cell]), cells.row[cell]
    block, coefficients = event * (size + at.effects.shape[2]), size
    for a in range(coefficients):
        work.slot[a], work.slope[a] = block + a, at.baseline_gradient[b, event, cells.interval[cell], a]
    for entry in range(cells.first_entry[row], cells.first_entry[row + 1]):
        work.slot[size] = block + coefficients + cells.column[np.uint64(entry)]
        work.slope[size], size = cells.entry[np.uint64(entry)], size + 1
    return size


@helper
def _touch(slot: int, used: int, work: Scratch) -> int:
    if work.is_touched[slot]:
        return used
    work.is_touched[slot], work.touched[used] = True, slot
    return used + 1


@helper
def _finish(b: int, group: int, weight: float, value: float, used: int, nodes: int, work: Scratch, sums: Sums) -> None:
    """Hand in a group's value and score, and clear its slots."""
    sums.value[b] += weight * value
    if len(sums.scores):
        sums.scores[b, group, len(work.score)] = value
    for a in range(used):
        slot = work.touched[a]
        sums.gradient[b, slot] += weight * work.score[slot]
        if len(sums.scores):
            sums.scores[b, group, slot] = work.score[slot]
        work.score[slot], work.is_touched[slot] = 0.0, False
        for k in range(nodes):
            work.along[slot, k] = 0.0
