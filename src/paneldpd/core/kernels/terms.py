"""Scratch space in which one design's derivatives are gathered, and their chaining to the parameters.

With η_c = log μ_c, M = Σμ_c and ρ = log r, every term of the objective has the same form:

    gradient   Σ_c pull_c ∇η_c + ALONG·∇M + TURN·e_ρ
    Hessian    Σ_c (bend_c + ALONG·μ_c) ∇η_c∇η_cᵀ + ALONG_ALONG·∇M∇Mᵀ
               + ALONG_TURN·(∇M e_ρᵀ + e_ρ∇Mᵀ) + TURN_TURN·e_ρe_ρᵀ + Σ_k weight_k·score_k score_kᵀ

A *point* k is a quadrature node or a subject, with score_k = Σ_c slope_ck ∇η_c + along_k ∇M + turn_k e_ρ.
Parameters come in one block for each event type, then ρ. The part Σ_c pull_c ∇²η_c is the baseline's.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper
from paneldpd.core.kernels.density import rising_table

POINTS, _QUEUE = 328, 160
_PULL, _BEND, _JACOBIAN = range(3)
ALONG, ALONG_ALONG, ALONG_TURN, TURN, TURN_TURN = range(5)


class Terms(NamedTuple):
    log_mean: Array  # (cells,)
    mean: Array
    event: Array
    block: Array  # (cells,) where the parameters of the cell's event type begin
    jacobian: Array  # (cells, block size) ∇η_c within that block
    total_gradient: Array  # (parameters,) ∇M
    idle: Array  # (parameters,) whether it moves none of the design's means. Its row of `score` is then left as it was.
    pull: Array
    bend: Array
    scalars: Array
    slope: Array  # (cells, POINTS)
    along: Array  # (POINTS,)
    turn: Array
    weight: Array
    score: Array  # (parameters, POINTS)
    cell_scratch: Array  # (cells,)
    point_scratch: Array  # (POINTS,)
    power_gradient: Array  # (parameters,) ∇S
    queue: Array  # (events, 2 + block size, _QUEUE)
    queued: Array  # (events,)
    rising: Array


def allocate_terms(cells: int, events: int, block_size: int, fixed_variance: bool = False) -> Terms:
    parameters = events * block_size + 1
    return Terms(
        log_mean=np.zeros(cells),
        mean=np.zeros(cells),
        event=np.zeros(cells, np.uint32),
        block=np.zeros(cells, np.uint32),
        jacobian=np.zeros((cells, block_size)),
        total_gradient=np.zeros(parameters),
        idle=np.zeros(parameters, bool),
        pull=np.zeros(cells),
        bend=np.zeros(cells),
        scalars=np.zeros(5),
        slope=np.empty((cells, POINTS)),
        along=np.zeros(POINTS),
        turn=np.zeros(POINTS),
        weight=np.zeros(POINTS),
        score=np.empty((parameters, POINTS)),
        cell_scratch=np.zeros(cells),
        point_scratch=np.zeros(POINTS),
        power_gradient=np.zeros(parameters),
        queue=np.empty((events, _JACOBIAN + block_size, _QUEUE)),
        queued=np.zeros(events, np.uint32),
        rising=rising_table(reused=fixed_variance),
    )


@helper
def add_information(terms: Terms, mean: float, variance: float, weight: float, excess: float, turn_turn: float) -> None:
    """Add Σ weight·∇²log f over outcomes, given Σ weight, Σ weight·(N − M) and the ρρ terms in ψ and ψ′."""
    empty = 1 / (1 + variance * mean)
    inverse = variance * empty
    posterior = weight + inverse * excess
    terms.scalars[ALONG] -= posterior
    terms.scalars[ALONG_ALONG] += posterior * inverse
    terms.scalars[ALONG_TURN] += excess * empty * inverse
    terms.scalars[TURN_TURN] += turn_turn + empty * (weight * mean + empty * excess)


@helper
def fill_scores(terms: Terms, cells: int, points: int) -> None:
    score, slope, last = terms.score, terms.slope, len(terms.score) - 1
    for a in range(last):
        factor = terms.total_gradient[a]
        for k in range(0 if terms.idle[a] else points):
            score[a, k] = factor * terms.along[k]
    for k in range(points):
        score[last, k] = terms.turn[k]
    for c in range(cells):
        for a in range(terms.jacobian.shape[1]):
            row, factor = terms.block[c] + np.uint32(a), terms.jacobian[c, a]
            for k in range(0 if terms.idle[row] else points):
                score[row, k] += factor * slope[c, k]


@helper
def add_outer_products(terms: Terms, points: int, size: int, matrix: Array) -> None:
    """Add Σ weight·score scoreᵀ to the lower triangle of the first `size` rows."""
    score, weight, idle = terms.score, terms.weight, terms.idle
    for a in range(size):
        if idle[a]:
            continue
        if points == 1:  # A subject with a design of its own: spare it the vector loop's set-up.
            factor = weight[0] * score[a, 0]
            for b in range(a + 1):
                matrix[a, b] += 0.0 if idle[b] else factor * score[b, 0]
            continue
        for b in range(a + 1):
            if idle[b]:
                continue
            total = 0.0
            for k in range(points):
                total += weight[k] * score[a, k] * score[b, k]
            matrix[a, b] += total


@helper
def add_gradient(terms: Terms, cells: int, gradient: Array) -> None:
    last = len(gradient) - 1
    for a in range(last):
        gradient[a] += terms.scalars[ALONG] * terms.total_gradient[a]
    gradient[last] += terms.scalars[TURN]
    for c in range(cells):
        for a in range(terms.jacobian.shape[1]):
            gradient[terms.block[c] + np.uint32(a)] += terms.pull[c] * terms.jacobian[c, a]


@helper
def add_design(terms: Terms, cells: int, gradient: Array, hessian: Array) -> None:
    """Add the gradient, and all of the Hessian but the outer products, to its lower triangle.

    The cells' parts wait in a queue for `flush`, whose long loops are far quicker than many short ones.
    """
    scalars, total, last = terms.scalars, terms.total_gradient, len(hessian) - 1
    for c in range(cells):
        event, along = terms.event[c], scalars[ALONG] * terms.mean[c]
        place = terms.queued[event]
        terms.queue[event, _PULL, place], terms.queue[event, _BEND, place] = (
            terms.pull[c] + along,
            terms.bend[c] + along,
        )
        for a in range(terms.jacobian.shape[1]):
            terms.queue[event, _JACOBIAN + a, place] = terms.jacobian[c, a]
        terms.queued[event] += 1
        if place == _QUEUE - 1:
            flush(terms, event, gradient, hessian)
    for a in range(last):
        factor = scalars[ALONG_ALONG] * total[a]
        for b in range(0 if terms.idle[a] else a + 1):
            hessian[a, b] += factor * total[b]
        hessian[last, a] += scalars[ALONG_TURN] * total[a]
    gradient[last] += scalars[TURN]
    hessian[last, last] += scalars[TURN_TURN]


@helper
def flush(terms: Terms, event: int, gradient: Array, hessian: Array) -> None:
    queue, length, size = terms.queue[event], terms.queued[event], terms.jacobian.shape[1]
    for a in range(size):
        total = extent = 0.0
        for k in range(length):
            total += queue[_PULL, k] * queue[_JACOBIAN + a, k]
            extent += abs(queue[_JACOBIAN + a, k])
        gradient[event * size + a] += total
        for b in range(0 if extent == 0 else a + 1):
            total = 0.0
            for k in range(length):
                total += queue[_BEND, k] * queue[_JACOBIAN + a, k] * queue[_JACOBIAN + b, k]
            hessian[event * size + a, event * size + b] += total
    terms.queued[event] = 0


@helper
def mirror(matrix: Array) -> None:
    for a in range(len(matrix)):
        for b in range(a):
            matrix[b, a] = matrix[a, b]
