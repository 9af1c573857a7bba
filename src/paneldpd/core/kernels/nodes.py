"""The one quadrature over a group's frailties: where its nodes lie, and what share of the integral each has.

The log frailties are y = L·u. The latent u has d standard normal parts, or one that is the log of a gamma. The nodes
are centred on the integrand's mode and scaled to its curvature, since many events make a very narrow peak.

    d = 1   The trapezoid rule, outwards until the integrand is negligible. It follows a skewed or a long tail.
    d > 1   A rule for the standard normal, which the caller supplies.

A *term* is a factor of the integrand: one negative binomial count, or the sum of some Poisson ones.
"""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper
from paneldpd.core.kernels.density import no_events

_NODES_PER_SIDE = 100  # At most, on each side of the mode.
_NEGLIGIBLE = -22.0  # A node's log weight, against the mode's.
_MOST_NEWTON_STEPS = 80
_SETTLED = 0.005  # The square of a Newton step, in standard deviations, after which the mode is near enough.


class Prior(NamedTuple):
    normal: bool
    shape: float  # The gamma's. With no frailty it is infinite.
    loadings: Array  # (frailties, d) L


class Nodes(NamedTuple):
    """A group's terms, and what is worked out from them."""

    total: Array  # (terms,) its events
    mean: Array  # At a frailty of 1.
    weight: Array
    phi: Array
    frailty_of: Array  # Its row of L. Terms with one frailty are neighbours.
    mode: Array  # (d,)
    move: Array  # (d,)
    root: Array  # (d, d) the Cholesky factor of the curvature at the mode
    latent: Array  # (d, nodes) u
    frailty: Array  # (frailties, nodes) Z
    log_ratio: Array  # (terms, nodes) log(1 + φm)
    share: Array  # (nodes,)


def allocate_nodes(terms: int, frailties: int, dimensions: int, rule: Array) -> Nodes:
    nodes = len(rule) or 2 * _NODES_PER_SIDE
    total, mean, weight, phi = np.zeros((4, terms))
    return Nodes(
        total,
        mean,
        weight,
        phi,
        frailty_of=np.zeros(terms, np.int64),
        mode=np.zeros(dimensions),
        move=np.zeros(dimensions),
        root=np.zeros((dimensions, dimensions)),
        latent=np.zeros((dimensions, nodes)),
        frailty=np.zeros((frailties, nodes)),
        log_ratio=np.zeros((terms, nodes)),
        share=np.zeros(nodes),
    )


@helper
def integrate(prior: Prior, terms: int, rule: Array, work: Nodes) -> tuple[int, float]:
    """Fill in the nodes. Returns their number and the log integral, less the constant of a gamma's density.

    A `rule` (nodes, d + 1) has each node, and then the log of its weight for an integral over all space.
    """
    dimensions = len(work.mode)
    has_frailty = prior.normal or prior.shape < math.inf
    if has_frailty:
        _find_mode(prior, terms, work)
        if len(rule) == 0:
            _set_step(prior, terms, work)
    peak = 0.0
    integral = 0.0
    index = 0
    nodes = 0
    while True:
        log_weight = 0.0
        if not has_frailty:
            work.latent[0, 0] = 0.0
        elif len(rule) > 0:
            log_weight = _place_by_rule(rule, nodes, work)
        else:
            log_weight = _place_in_line(prior, index, nodes, work)
        log_integrand = _log_integrand(prior, terms, nodes, work)
        if nodes == 0:
            peak = log_integrand
        work.share[nodes] = math.exp(log_integrand - peak + log_weight)
        integral += work.share[nodes]
        nodes += 1

        side_is_done = not log_integrand - peak > _NEGLIGIBLE or abs(index) == _NODES_PER_SIDE - 1
        if not has_frailty or nodes == len(rule) or (len(rule) == 0 and side_is_done and index < 0):
            break
        if index < 0:
            index -= 1
        else:
            index = -1 if side_is_done else index + 1

    for k in range(nodes):
        work.share[k] /= integral
    if has_frailty:
        for axis in range(dimensions):
            integral /= work.root[axis, axis]
    constant = -dimensions * math.log(2 * math.pi) / 2 if prior.normal else 0.0
    return nodes, peak + math.log(integral) + constant


@helper
def _find_mode(prior: Prior, terms: int, work: Nodes) -> None:
    """By Newton's method, since the integrand is log-concave."""
    dimensions = len(work.mode)
    for axis in range(dimensions):
        work.mode[axis] = 0.0
    if not prior.normal:  # Where it would be for Poisson counts.
        observed = prior.shape
        expected = prior.shape
        for t in range(terms):
            observed += work.weight[t] * work.total[t]
            expected += work.weight[t] * work.mean[t]
        work.mode[0] = math.log(observed / expected)

    for _ in range(_MOST_NEWTON_STEPS):
        _slope_and_curvature(prior, terms, work)
        squared_length = _solve(work.root, work.move)
        longest = 1.0  # No log frailty moves by more than 1.
        for frailty in range(len(prior.loadings)):
            longest = max(longest, abs(_log_frailty(prior, frailty, work.move)))
        for axis in range(dimensions):
            work.mode[axis] += work.move[axis] / longest
        if not squared_length > _SETTLED:  # NaN ends it too.
            break


@helper
def _set_step(prior: Prior, terms: int, work: Nodes) -> None:
    """The trapezoid's, as 1/`root`. It suits both the peak's width and the steepest fall that exp(−e^y) can have."""
    steepest = 0.0
    for t in range(terms):
        steepest = max(steepest, prior.loadings[work.frailty_of[t], 0] ** 2)
    work.root[0, 0] = math.sqrt(1.7 * work.root[0, 0] ** 2 + 5 * steepest)


@helper
def _slope_and_curvature(prior: Prior, terms: int, work: Nodes) -> None:
    """Of the log integrand at `mode`, into `move` and the lower triangle of `root`."""
    dimensions = len(work.mode)
    for axis in range(dimensions):
        for other in range(axis):
            work.root[axis, other] = 0.0
        work.root[axis, axis] = 1.0 if prior.normal else prior.shape * math.exp(work.mode[0])
        work.move[axis] = -work.mode[axis] if prior.normal else prior.shape - work.root[0, 0]

    frailty = 1.0
    for t in range(terms):
        row = work.frailty_of[t]
        if t == 0 or row != work.frailty_of[t - 1]:
            frailty = math.exp(_log_frailty(prior, row, work.mode))
        m = work.mean[t] * frailty
        p0 = 1 / (1 + work.phi[t] * m)
        slope = work.weight[t] * (work.total[t] - m) * p0
        curvature = work.weight[t] * m * (1 + work.phi[t] * work.total[t]) * p0 * p0
        for axis in range(dimensions):
            work.move[axis] += slope * prior.loadings[row, axis]
            for other in range(axis + 1):
                work.root[axis, other] += curvature * prior.loadings[row, axis] * prior.loadings[row, other]


@helper
def _log_frailty(prior: Prior, row: int, latent: Array) -> float:
    log_frailty = 0.0
    for axis in range(len(latent)):
        log_frailty += prior.loadings[row, axis] * latent[axis]
    return log_frailty


@helper
def _solve(matrix: Array, vector: Array) -> float:
    """In place: the matrix becomes its Cholesky factor, and the vector the solution. Returns vᵀA⁻¹v."""
    size = len(vector)
    squared_length = 0.0
    for row in range(size):
        for column in range(row + 1):
            for k in range(column):
                matrix[row, column] -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] /= matrix[column, column]
                vector[row] -= matrix[row, column] * vector[column]
        matrix[row, row] = math.sqrt(matrix[row, row])
        vector[row] /= matrix[row, row]
        squared_length += vector[row] ** 2
    _back_substitute(matrix, vector)
    return squared_length


@helper
def _back_substitute(root: Array, vector: Array) -> None:
    for row in range(len(vector) - 1, -1, -1):
        for later in range(row + 1, len(vector)):
            vector[row] -= root[later, row] * vector[later]
        vector[row] /= root[row, row]


@helper
def _place_by_rule(rule: Array, k: int, work: Nodes) -> float:
    """Returns the log of the node's weight."""
    dimensions = len(work.mode)
    for axis in range(dimensions):
        work.move[axis] = rule[k, axis]
    _back_substitute(work.root, work.move)
    for axis in range(dimensions):
        work.latent[axis, k] = work.mode[axis] + work.move[axis]
    return rule[k, dimensions]


@helper
def _place_in_line(prior: Prior, index: int, k: int, work: Nodes) -> float:
    """The same, `index` steps from the mode. They grow on a gamma's left, where the tail falls only as e^(y/κ)."""
    if prior.normal or prior.loadings[-1, 0] < 0:  # A frailty with a negative loading cuts that tail off.
        work.latent[0, k] = work.mode[0] + index / work.root[0, 0]
        return 0.0
    stretch = 0.2 * math.exp(-index / 4)
    work.latent[0, k] = work.mode[0] + (index - stretch) / work.root[0, 0]
    return math.log(1 + stretch / 4)


@helper
def _log_integrand(prior: Prior, terms: int, k: int, work: Nodes) -> float:
    """At node k, less what is free of the frailty. It stores the node's frailties."""
    dimensions = len(work.mode)
    value = 0.0
    if prior.normal:
        for axis in range(dimensions):
            value -= work.latent[axis, k] ** 2 / 2
    elif prior.shape < math.inf:
        value = prior.shape * (work.latent[0, k] - math.expm1(work.latent[0, k]))

    log_frailty = 0.0
    for t in range(terms):
        row = work.frailty_of[t]
        if t == 0 or row != work.frailty_of[t - 1]:
            log_frailty = 0.0
            for axis in range(dimensions):
                log_frailty += prior.loadings[row, axis] * work.latent[axis, k]
            work.frailty[row, k] = math.exp(log_frailty)
        log_ratio = 0.0
        log_f0 = -work.mean[t] * work.frailty[row, k]
        if work.phi[t] > 0:
            log_ratio, log_f0 = no_events(-log_f0, work.phi[t])
            work.log_ratio[t, k] = log_ratio
        value += work.weight[t] * (work.total[t] * (log_frailty - log_ratio) + log_f0)
    return value
