"""Scratch space in which one design's derivatives are gathered, and the chain rule that takes them to the slots.

Every term of subject-wise DPD is a function of the η_c, of M and of ρ, so its derivatives have one form:

    gradient   Σ_c d_eta_c ∇η_c + D_MEAN·∇M + D_RHO·e_ρ
    Hessian    Σ_c (d_eta_eta_c + D_MEAN·μ_c) ∇η_c∇η_cᵀ + D_MEAN_MEAN·∇M∇Mᵀ
               + D_MEAN_RHO·(∇M e_ρᵀ + e_ρ∇Mᵀ) + D_RHO_RHO·e_ρe_ρᵀ + Σ_k point_weight_k·score_k score_kᵀ

A *point* k is a quadrature node or a subject, with

    score_k = Σ_c point_d_eta_ck ∇η_c + point_d_mean_k ∇M + point_d_rho_k e_ρ

Slots come in one block for each event type, and then ρ. The part of the Hessian in ∇²η_c is the baseline's to add.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper
from paneldpd.core.kernels.density import rising_table

MOST_POINTS = 328
_QUEUE_LENGTH = 160
D_MEAN, D_MEAN_MEAN, D_MEAN_RHO, D_RHO, D_RHO_RHO = range(5)  # The entries of `Terms.scalars`.
_FIRST, _SECOND, _JACOBIAN = range(3)  # The rows of a queue: a cell's derivatives in η, and from there on its ∇η.


class Terms(NamedTuple):
    # The design.
    log_mean: Array  # (cells,)
    mean: Array
    event: Array
    block: Array  # (cells,) where the slots of the cell's event type begin
    jacobian: Array  # (cells, block size) ∇η_c within that block
    mean_gradient: Array  # (slots,) ∇M
    unused: Array  # (slots,) whether it moves none of the design's means. Its row of `score` is then left as it was.
    # Its derivatives so far.
    d_eta: Array  # (cells,)
    d_eta_eta: Array
    scalars: Array
    power_gradient: Array  # (slots,) ∇S, of the power sum alone
    # The points.
    point_d_eta: Array  # (cells, MOST_POINTS)
    point_d_mean: Array  # (MOST_POINTS,)
    point_d_rho: Array
    point_weight: Array
    score: Array  # (slots, MOST_POINTS)
    node_d_eta_eta: Array  # (cells,) at the latest quadrature node
    score_factor: Array  # (MOST_POINTS,) −(1+γ)·f^γ of each subject
    # What outlasts a design.
    queue: Array  # (events, 2 + block size, _QUEUE_LENGTH) cells that wait for `flush`
    queued: Array  # (events,) how many
    rising: Array  # The table of `gamma_functions.rising`.


def allocate_terms(cells: int, events: int, block_size: int, fixed_variance: bool = False) -> Terms:
    slots = events * block_size + 1
    return Terms(
        log_mean=np.zeros(cells),
        mean=np.zeros(cells),
        event=np.zeros(cells, np.uint32),
        block=np.zeros(cells, np.uint32),
        jacobian=np.zeros((cells, block_size)),
        mean_gradient=np.zeros(slots),
        unused=np.zeros(slots, bool),
        d_eta=np.zeros(cells),
        d_eta_eta=np.zeros(cells),
        scalars=np.zeros(5),
        power_gradient=np.zeros(slots),
        point_d_eta=np.empty((cells, MOST_POINTS)),
        point_d_mean=np.zeros(MOST_POINTS),
        point_d_rho=np.zeros(MOST_POINTS),
        point_weight=np.zeros(MOST_POINTS),
        score=np.empty((slots, MOST_POINTS)),
        node_d_eta_eta=np.zeros(cells),
        score_factor=np.zeros(MOST_POINTS),
        queue=np.empty((events, _JACOBIAN + block_size, _QUEUE_LENGTH)),
        queued=np.zeros(events, np.uint32),
        rising=rising_table(reused=fixed_variance),
    )


@helper
def add_log_density_hessians(
    terms: Terms, mean: float, variance: float, weight: float, excess: float, d_rho_rho: float
) -> None:
    """Add Σ weight·∇²log f over outcomes, given Σ weight, Σ weight·(N − M) and the ρρ terms in ψ and ψ′."""
    p0 = 1 / (1 + variance * mean)
    inverse = variance * p0  # 1/(r + M)
    frailty_sum = weight + inverse * excess  # Σ weight·E(Z | N)
    terms.scalars[D_MEAN] -= frailty_sum
    terms.scalars[D_MEAN_MEAN] += frailty_sum * inverse
    terms.scalars[D_MEAN_RHO] += excess * p0 * inverse
    terms.scalars[D_RHO_RHO] += d_rho_rho + p0 * (weight * mean + p0 * excess)


@helper
def fill_scores(terms: Terms, cells: int, points: int) -> None:
    score = terms.score
    point_d_eta = terms.point_d_eta
    rho_slot = len(score) - 1
    for slot in range(rho_slot):
        if terms.unused[slot]:
            continue
        factor = terms.mean_gradient[slot]
        for k in range(points):
            score[slot, k] = factor * terms.point_d_mean[k]
    for k in range(points):
        score[rho_slot, k] = terms.point_d_rho[k]
    for c in range(cells):
        for a in range(terms.jacobian.shape[1]):
            row = terms.block[c] + np.uint32(a)
            if terms.unused[row]:
                continue
            factor = terms.jacobian[c, a]
            for k in range(points):
                score[row, k] += factor * point_d_eta[c, k]


@helper
def add_outer_products(terms: Terms, points: int, size: int, matrix: Array) -> None:
    """Add Σ weight·score scoreᵀ to the lower triangle of the first `size` rows."""
    score = terms.score
    weight = terms.point_weight
    unused = terms.unused
    for a in range(size):
        if unused[a]:
            continue
        if points == 1:  # A design with a single subject: spare it the vector loop's set-up.
            factor = weight[0] * score[a, 0]
            for b in range(a + 1):
                matrix[a, b] += 0.0 if unused[b] else factor * score[b, 0]
            continue
        for b in range(a + 1):
            if unused[b]:
                continue
            total = 0.0
            for k in range(points):
                total += weight[k] * score[a, k] * score[b, k]
            matrix[a, b] += total


@helper
def add_gradient(terms: Terms, cells: int, gradient: Array) -> None:
    rho_slot = len(gradient) - 1
    for slot in range(rho_slot):
        gradient[slot] += terms.scalars[D_MEAN] * terms.mean_gradient[slot]
    gradient[rho_slot] += terms.scalars[D_RHO]
    for c in range(cells):
        for a in range(terms.jacobian.shape[1]):
            gradient[terms.block[c] + np.uint32(a)] += terms.d_eta[c] * terms.jacobian[c, a]


@helper
def add_design(terms: Terms, cells: int, gradient: Array, hessian: Array) -> None:
    """Add the gradient, and all of the Hessian but the outer products, to its lower triangle.

    The cells' parts wait in a queue for `flush`, whose long loops are far quicker than many short ones.
    """
    scalars = terms.scalars
    for c in range(cells):
        event = terms.event[c]
        place = terms.queued[event]
        through_mean = scalars[D_MEAN] * terms.mean[c]
        terms.queue[event, _FIRST, place] = terms.d_eta[c] + through_mean
        terms.queue[event, _SECOND, place] = terms.d_eta_eta[c] + through_mean
        for a in range(terms.jacobian.shape[1]):
            terms.queue[event, _JACOBIAN + a, place] = terms.jacobian[c, a]
        terms.queued[event] += 1
        if place == _QUEUE_LENGTH - 1:
            flush(terms, event, gradient, hessian)

    mean_gradient = terms.mean_gradient
    rho_slot = len(hessian) - 1
    for a in range(rho_slot):
        if not terms.unused[a]:
            factor = scalars[D_MEAN_MEAN] * mean_gradient[a]
            for b in range(a + 1):
                hessian[a, b] += factor * mean_gradient[b]
        hessian[rho_slot, a] += scalars[D_MEAN_RHO] * mean_gradient[a]
    gradient[rho_slot] += scalars[D_RHO]
    hessian[rho_slot, rho_slot] += scalars[D_RHO_RHO]


@helper
def flush(terms: Terms, event: int, gradient: Array, hessian: Array) -> None:
    """Add an event type's waiting cells to its block, and empty its queue."""
    queue = terms.queue[event]
    length = terms.queued[event]
    size = terms.jacobian.shape[1]
    block = event * size
    for a in range(size):
        total = 0.0
        magnitude = 0.0
        for k in range(length):
            total += queue[_FIRST, k] * queue[_JACOBIAN + a, k]
            magnitude += abs(queue[_JACOBIAN + a, k])
        gradient[block + a] += total
        if magnitude == 0:  # A factor's level that none of these cells has.
            continue
        for b in range(a + 1):
            total = 0.0
            for k in range(length):
                total += queue[_SECOND, k] * queue[_JACOBIAN + a, k] * queue[_JACOBIAN + b, k]
            hessian[block + a, block + b] += total
    terms.queued[event] = 0


@helper
def mirror(matrix: Array) -> None:
    """Copy the lower triangle to the upper."""
    for a in range(len(matrix)):
        for b in range(a):
            matrix[b, a] = matrix[a, b]
