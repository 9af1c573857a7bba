"""The convex subproblem of one iteration, for a batch of problems.

    minimise g·d + ½ dᵀHd    subject to    c + A·d ≥ 0 (= 0 where `equal`),    lower ≤ d ≤ upper

H is first made positive definite. The solver is the dual active-set method of Goldfarb and Idnani (1983),
which copes with constraints that repeat each other. Library solvers take one problem a call, at a cost
above that of a whole fit.
"""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel

# Huge counts make some directions a million times stiffer than others. A shift in proportion would freeze the rest.
_MOST_SHIFTED = 30.0
_MOST_FACTORISATIONS = 40


class Subproblems(NamedTuple):
    gradient: Array  # (B, p)
    hessian: Array  # (B, p, p)
    residual: Array  # (B, q) c
    normals: Array  # (B, q, p) A, with rows of length about 1
    equal: Array  # (q,)
    lower: Array  # (B, p)
    upper: Array
    was_active: Array  # (B, q + 2p) constraints, lower and upper bounds that bound the last step


class Steps(NamedTuple):
    step: Array  # (B, p)
    multipliers: Array  # (B, q + 2p)
    decrease: Array  # (B,) what the convex model promises
    reach: Array  # (B,) the share of the violations that the step removes; below 1 if the box is in the way
    shifted: Array  # (B,) whether H had to be changed in a direction that matters


class _Scratch(NamedTuple):
    """One problem. A *row* is a constraint or a bound, written as offset + normal·d ≥ 0."""

    matrix: Array  # H, made positive definite
    gradient: Array
    factor: Array  # L, with H = LLᵀ
    rows: Array  # (q + 2p, p) every row's normal
    offsets: Array
    # In the coordinates z = Lᵀd, the Hessian is the identity.
    white_rows: Array  # L⁻¹·rows
    point: Array  # z
    basis: Array  # With the next, the QR factors of the active rows' normals.
    triangle: Array
    active: Array  # The active rows, in the order of the basis.
    dual_step: Array  # How fast each active row's multiplier falls as the entering row's rises.


def solve_subproblems(problems: Subproblems) -> Steps:
    batch, size = problems.gradient.shape
    constraints = len(problems.equal)
    rows = constraints + 2 * size
    steps = Steps(
        step=np.zeros((batch, size)),
        multipliers=np.zeros((batch, rows)),
        decrease=np.zeros(batch),
        reach=np.ones(batch),
        shifted=np.zeros(batch, bool),
    )
    scratch = _Scratch(
        matrix=np.zeros((size, size)),
        gradient=np.zeros(size),
        factor=np.zeros((size, size)),
        rows=np.vstack([np.zeros((constraints, size)), np.eye(size), -np.eye(size)]),
        offsets=np.zeros(rows),
        white_rows=np.zeros((rows, size)),
        point=np.zeros(size),
        basis=np.zeros((size + 1, size)),
        triangle=np.zeros((size + 1, size + 1)),
        active=np.zeros(size + 1, np.int64),
        dual_step=np.zeros(size + 1),
    )
    # numba would compile the kernel again for every other layout in memory.
    problems = Subproblems._make(np.require(part, requirements=["C", "W"]) for part in problems)
    _solve_all(problems, steps, scratch)
    return steps


def compile_ahead() -> None:
    """The solver is about half of what a first fit compiles, and is needed last."""
    _solve_all.compile_ahead(solve_example)


def solve_example() -> None:
    """Any call compiles the kernel."""
    example = Subproblems(
        gradient=np.ones((1, 1)),
        hessian=np.ones((1, 1, 1)),
        residual=np.ones((1, 1)),
        normals=np.ones((1, 1, 1)),
        equal=np.zeros(1, bool),
        lower=-np.ones((1, 1)),
        upper=np.ones((1, 1)),
        was_active=np.zeros((1, 3), bool),
    )
    solve_subproblems(example)


@kernel
def _solve_all(problems: Subproblems, steps: Steps, work: _Scratch) -> None:
    size = len(work.point)
    for b in range(len(steps.step)):
        step = steps.step[b]
        multipliers = steps.multipliers[b]
        _load_rows(problems, b, work)
        steps.shifted[b] = _convexify(problems, b, work)

        # If the constraints cannot be met within the box, ask for half as much of the way to them.
        reach = 1.0
        while True:
            solved = _active_set(work, problems.equal, step, multipliers)
            if solved or reach == 0:
                break
            reach = reach / 2 if reach > 1e-12 else 0.0
            for i in range(len(problems.equal)):
                if problems.equal[i] or problems.residual[b, i] < 0:
                    work.offsets[i] = reach * problems.residual[b, i]
        steps.reach[b] = reach

        for a in range(size):
            step[a] = min(max(step[a], problems.lower[b, a]), problems.upper[b, a])
        for a in range(size):
            hessian_row = work.matrix[a] if steps.shifted[b] else problems.hessian[b, a]
            steps.decrease[b] -= step[a] * (problems.gradient[b, a] + _dot(hessian_row, step) / 2)


@helper
def _load_rows(problems: Subproblems, b: int, work: _Scratch) -> None:
    """The constraints, and then the lower and the upper bounds, whose normals never change."""
    size = len(work.point)
    constraints = len(problems.equal)
    for i in range(constraints):
        work.offsets[i] = problems.residual[b, i]
        for a in range(size):
            work.rows[i, a] = problems.normals[b, i, a]
    for a in range(size):
        work.offsets[constraints + a] = -problems.lower[b, a]
        work.offsets[constraints + size + a] = problems.upper[b, a]


@helper
def _convexify(problems: Subproblems, b: int, work: _Scratch) -> bool:
    """Factor H. Returns whether its diagonal had to be shifted.

    Attempt 0 takes H as it is. Attempts 1 and 2 stiffen it across the active rows. Later ones also shift it.
    """
    size = len(work.point)
    magnitude = 1e-300
    for a in range(size):
        magnitude = max(magnitude, abs(problems.hessian[b, a, a]), 1e-6 * abs(problems.gradient[b, a]))
    shift = 0.0
    for attempt in range(_MOST_FACTORISATIONS):
        for a in range(size):
            work.gradient[a] = problems.gradient[b, a]
            for c in range(size):
                work.matrix[a, c] = problems.hessian[b, a, c]
            work.matrix[a, a] += shift * min(abs(problems.hessian[b, a, a]) + 1e-6 * magnitude, _MOST_SHIFTED)
        if attempt > 0:
            stiffness = 1e5 if attempt == 2 else 1e2
            _penalise_active_rows(problems, b, magnitude * stiffness, work)
        if _cholesky(work.matrix, work.factor, 1e-14 * magnitude):
            break
        if attempt > 1:
            shift = max(3 * shift, 0.01)
    return shift > 0


@helper
def _penalise_active_rows(problems: Subproblems, b: int, stiffness: float, work: _Scratch) -> None:
    """A quadratic penalty on rows that stay active moves neither the step nor the multipliers."""
    size = len(work.point)
    for i in range(len(work.rows)):
        is_active = problems.was_active[b, i] or _is_equality(problems.equal, i)
        if is_active and abs(work.offsets[i]) < 1e-3:
            for a in range(size):
                work.gradient[a] += stiffness * work.offsets[i] * work.rows[i, a]
                for c in range(size):
                    work.matrix[a, c] += stiffness * work.rows[i, a] * work.rows[i, c]


@helper
def _active_set(work: _Scratch, equal: Array, step: Array, multipliers: Array) -> bool:
    """From the free minimum, add the most violated row until none is left. False if infeasible."""
    _whiten(work.factor, work.gradient, -1.0, work.point)
    for i in range(len(multipliers)):
        multipliers[i] = 0.0
    active = np.int64(0)  # The number of active rows. As a literal 0, it would have the helpers compiled twice.
    for _ in range(5 * len(multipliers)):
        _unwhiten(work.factor, work.point, step)
        entering, violation, sign = _most_violated(work, equal, step, multipliers)
        if entering < 0:
            return True
        _whiten(work.factor, work.rows[entering], 1.0, work.white_rows[entering])

        # Raise the entering row's multiplier until the row is met. Drop any row whose multiplier reaches 0 first.
        while True:
            work.active[active] = entering
            squared_length = _orthogonalise(work, active)
            full_move = violation / squared_length if squared_length > 0 else math.inf
            move, blocking = _ratio_test(work, equal, multipliers, active, sign, full_move)
            if not move < math.inf:  # The active rows fix this one, and none of them can be dropped.
                return violation < 1e-8
            for k in range(active):
                multipliers[work.active[k]] -= move * work.dual_step[k]
            multipliers[entering] += sign * move
            for a in range(len(step)):
                work.point[a] += sign * move * math.sqrt(squared_length) * work.basis[active, a]
            if blocking < 0:
                active += 1
                break
            violation -= move * squared_length
            multipliers[work.active[blocking]] = 0.0
            active -= 1
            for k in range(blocking, active):
                work.active[k] = work.active[k + 1]
                _orthogonalise(work, k)
    return False


@helper
def _most_violated(work: _Scratch, equal: Array, step: Array, multipliers: Array) -> tuple[int, float, float]:
    """That inactive row, or −1; its violation; and the sign of its multiplier, which may be −1 for an equality."""
    worst = -1
    largest = 1e-11
    sign = 1.0
    for i in range(len(multipliers)):
        if multipliers[i] != 0:
            continue
        residual = work.offsets[i] + _dot(work.rows[i], step)
        violation = abs(residual) if _is_equality(equal, i) else -residual
        if violation > largest:
            worst = i
            largest = violation
            sign = -1.0 if residual > 0 else 1.0
    return worst, largest, sign


@helper
def _ratio_test(
    work: _Scratch, equal: Array, multipliers: Array, active: int, sign: float, move: float
) -> tuple[float, int]:
    """Fill in `dual_step`. Returns how much of `move` keeps the inequalities' multipliers ≥ 0, and what blocks it."""
    blocking = -1
    for k in range(active - 1, -1, -1):
        rest = sign * work.triangle[k, active]
        for j in range(k + 1, active):
            rest -= work.triangle[k, j] * work.dual_step[j]
        rate = rest / work.triangle[k, k]
        work.dual_step[k] = rate
        row = work.active[k]
        if not _is_equality(equal, row) and rate > 1e-12 and multipliers[row] / rate < move:
            move = multipliers[row] / rate
            blocking = k
    return move, blocking


@helper
def _orthogonalise(work: _Scratch, place: int) -> float:
    """Put the part of an active normal that is new to the basis in `place`, and return its squared length."""
    normal = work.white_rows[work.active[place]]
    rest = work.basis[place]
    for a in range(len(rest)):
        rest[a] = normal[a]
    for k in range(place):
        overlap = _dot(work.basis[k], rest)
        work.triangle[k, place] = overlap
        for a in range(len(rest)):
            rest[a] -= overlap * work.basis[k, a]
    squared_length = _dot(rest, rest)
    if place == len(rest) or not squared_length > 1e-18 * _dot(normal, normal):
        return 0.0
    work.triangle[place, place] = math.sqrt(squared_length)
    for a in range(len(rest)):
        rest[a] /= work.triangle[place, place]
    return squared_length


@helper
def _is_equality(equal: Array, row: int) -> bool:
    return row < len(equal) and equal[row]


@helper
def _cholesky(matrix: Array, factor: Array, floor: float) -> bool:
    """Fill in the lower triangle of `factor`. False if a pivot is not clearly positive."""
    for a in range(len(matrix)):
        for c in range(a + 1):
            rest = matrix[a, c]
            for k in range(c):
                rest -= factor[a, k] * factor[c, k]
            if c < a:
                factor[a, c] = rest / factor[c, c]
            elif rest > floor + 1e-12 * matrix[a, a]:
                factor[a, a] = math.sqrt(rest)
            else:
                return False
    return True


@helper
def _whiten(factor: Array, vector: Array, sign: float, result: Array) -> None:
    """result = sign·L⁻¹·vector."""
    for a in range(len(vector)):
        rest = sign * vector[a]
        for k in range(a):
            rest -= factor[a, k] * result[k]
        result[a] = rest / factor[a, a]


@helper
def _unwhiten(factor: Array, point: Array, step: Array) -> None:
    """step = L⁻ᵀ·point."""
    for a in range(len(step) - 1, -1, -1):
        rest = point[a]
        for k in range(a + 1, len(step)):
            rest -= factor[k, a] * step[k]
        step[a] = rest / factor[a, a]


@helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for a in range(len(first)):
        total += first[a] * second[a]
    return total
