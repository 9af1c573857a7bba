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
    matrix: Array
    gradient: Array
    factor: Array  # L, with H = LLᵀ
    rows: Array  # (q + 2p, p) every constraint's normal
    offsets: Array
    white: Array  # L⁻¹·rows
    point: Array  # z = Lᵀd
    basis: Array  # orthonormal basis of the active normals
    triangle: Array
    active: Array
    dual_step: Array


def solve_subproblems(problems: Subproblems) -> Steps:
    batch, size = problems.gradient.shape
    rows = len(problems.equal) + 2 * size
    steps = Steps(
        np.zeros((batch, size)), np.zeros((batch, rows)), np.zeros(batch), np.ones(batch), np.zeros(batch, bool)
    )
    scratch = _Scratch(
        matrix=np.zeros((size, size)),
        gradient=np.zeros(size),
        factor=np.zeros((size, size)),
        rows=np.vstack([np.zeros((len(problems.equal), size)), np.eye(size), -np.eye(size)]),
        offsets=np.zeros(rows),
        white=np.zeros((rows, size)),
        point=np.zeros(size),
        basis=np.zeros((size + 1, size)),
        triangle=np.zeros((size + 1, size + 1)),
        active=np.zeros(size + 1, np.int64),
        dual_step=np.zeros(size + 1),
    )
    _solve_all(Subproblems._make(np.require(part, requirements=["C", "W"]) for part in problems), steps, scratch)
    return steps


def compile_ahead() -> None:
    """The solver is nearly half of what a first fit compiles, and is needed last."""
    _solve_all.compile_ahead(solve_example)


def solve_example() -> None:
    row, cube = np.ones((1, 1)), np.ones((1, 1, 1))
    solve_subproblems(Subproblems(row, cube, row, cube, np.zeros(1, bool), -row, row, np.zeros((1, 3), bool)))


@kernel
def _solve_all(problems: Subproblems, steps: Steps, work: _Scratch) -> None:
    size, general = len(work.point), len(problems.equal)
    for b in range(len(steps.step)):
        for i in range(general):
            work.offsets[i] = problems.residual[b, i]
            for a in range(size):
                work.rows[i, a] = problems.normals[b, i, a]
        for a in range(size):
            work.offsets[general + a] = -problems.lower[b, a]
            work.offsets[general + size + a] = problems.upper[b, a]
        steps.shifted[b] = _convexify(problems, b, work)
        step, multipliers = steps.step[b], steps.multipliers[b]

        reach = 1.0
        while not _active_set(work, problems.equal, step, multipliers) and reach > 0:
            reach = reach / 2 if reach > 1e-12 else 0.0
            for i in range(general):
                if problems.equal[i] or problems.residual[b, i] < 0:
                    work.offsets[i] = reach * problems.residual[b, i]
        steps.reach[b] = reach
        for a in range(size):
            step[a] = min(max(step[a], problems.lower[b, a]), problems.upper[b, a])
        for a in range(size):
            curvature = _dot(work.matrix[a] if steps.shifted[b] else problems.hessian[b, a], step)
            steps.decrease[b] -= step[a] * (problems.gradient[b, a] + curvature / 2)


@helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for a in range(len(first)):
        total += first[a] * second[a]
    return total


@helper
def _convexify(problems: Subproblems, b: int, work: _Scratch) -> bool:
    """Factor H, stiffened across the active constraints if need be, and shifted if that is not enough."""
    size, magnitude = len(work.point), 1e-300
    for a in range(size):
        magnitude = max(magnitude, abs(problems.hessian[b, a, a]), 1e-6 * abs(problems.gradient[b, a]))
    shift = 0.0
    for attempt in range(40):
        # A penalty on constraints that stay active moves neither the step nor the multipliers.
        stiffness = magnitude * (1e5 if attempt == 2 else 1e2)
        for a in range(size):
            work.gradient[a] = problems.gradient[b, a]
            for c in range(size):
                work.matrix[a, c] = problems.hessian[b, a, c]
            work.matrix[a, a] += shift * min(abs(problems.hessian[b, a, a]) + 1e-6 * magnitude, _MOST_SHIFTED)
        for i in range(len(work.rows) if attempt > 0 else 0):
            if (problems.was_active[b, i] or (i < len(problems.equal) and problems.equal[i])) and abs(
                work.offsets[i]
            ) < 1e-3:
                for a in range(size):
                    work.gradient[a] += stiffness * work.offsets[i] * work.rows[i, a]
                    for c in range(size):
                        work.matrix[a, c] += stiffness * work.rows[i, a] * work.rows[i, c]
        if _cholesky(work.matrix, work.factor, 1e-14 * magnitude):
            break
        if attempt > 1:
            shift = max(3 * shift, 0.01)
    return shift > 0


@helper
def _cholesky(matrix: Array, factor: Array, floor: float) -> bool:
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
    for a in range(len(vector)):
        rest = sign * vector[a]
        for k in range(a):
            rest -= factor[a, k] * result[k]
        result[a] = rest / factor[a, a]


@helper
def _orthogonalise(work: _Scratch, place: int) -> float:
    """Put the part of an active normal that is new to the basis in `place`, and return its squared length."""
    normal, rest = work.white[work.active[place]], work.basis[place]
    for a in range(len(rest)):
        rest[a] = normal[a]
    for k in range(place):
        work.triangle[k, place] = overlap = _dot(work.basis[k], rest)
        for a in range(len(rest)):
            rest[a] -= overlap * work.basis[k, a]
    length = _dot(rest, rest)
    if place == len(rest) or not length > 1e-18 * _dot(normal, normal):
        return 0.0
    work.triangle[place, place] = math.sqrt(length)
    for a in range(len(rest)):
        rest[a] /= work.triangle[place, place]
    return length


@helper
def _active_set(work: _Scratch, equal: Array, step: Array, multipliers: Array) -> bool:
    """From the free minimum, add the most violated constraint until none is left. False if infeasible."""
    size, general, held = len(step), len(equal), np.int64(0)
    _whiten(work.factor, work.gradient, -1.0, work.point)
    for i in range(len(multipliers)):
        multipliers[i] = 0.0
    for _ in range(5 * len(multipliers)):
        for a in range(size - 1, -1, -1):
            rest = work.point[a]
            for k in range(a + 1, size):
                rest -= work.factor[k, a] * step[k]
            step[a] = rest / work.factor[a, a]
        worst, violation, sign = -1, 1e-11, 1.0
        for i in range(len(multipliers)):
            if multipliers[i] == 0:
                residual = work.offsets[i] + _dot(work.rows[i], step)
                size_of = abs(residual) if i < general and equal[i] else -residual
                if size_of > violation:
                    worst, violation, sign = i, size_of, -1.0 if residual > 0 else 1.0
        if worst < 0:
            return True
        _whiten(work.factor, work.rows[worst], 1.0, work.white[worst])
        while True:
            work.active[held] = worst
            length = _orthogonalise(work, held)
            move, blocking = violation / length if length > 0 else math.inf, -1
            for k in range(held - 1, -1, -1):
                rest = sign * work.triangle[k, held]
                for j in range(k + 1, held):
                    rest -= work.triangle[k, j] * work.dual_step[j]
                work.dual_step[k] = rate = rest / work.triangle[k, k]
                i = work.active[k]
                if not (i < general and equal[i]) and rate > 1e-12 and multipliers[i] / rate < move:
                    move, blocking = multipliers[i] / rate, k
            if not move < math.inf:
                return violation < 1e-8
            for k in range(held):
                multipliers[work.active[k]] -= move * work.dual_step[k]
            multipliers[worst] += sign * move
            for a in range(size):
                work.point[a] += sign * move * math.sqrt(length) * work.basis[held, a]
            if blocking < 0:
                held += 1
                break
            violation -= move * length
            multipliers[work.active[blocking]] = 0.0
            held -= 1
            for k in range(blocking, held):
                work.active[k] = work.active[k + 1]
                _orthogonalise(work, k)
    return False
