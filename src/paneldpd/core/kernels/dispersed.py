"""The kernel of `objectives.likelihood` for counts that are negative binomial given the frailty.

The frailty is integrated out by the trapezoid rule in y = log Z. With ℓ the log of the integrand, and expectations over
the frailty given the counts, ∇V = −E ∇ℓ and ∇²V = −E ∇²ℓ − Var ∇ℓ (Louis, 1982). `groups` has the layout.
"""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.arguments import Parameters, Sums
from paneldpd.core.kernels.density import no_events
from paneldpd.core.kernels.gamma_functions import normaliser, real_rising
from paneldpd.core.kernels.groups import Cells, Data, Scratch, data_set, fill_slots, finish_group, load_group, touch

_NODES_PER_SIDE = 100  # At most, on each side of the mode.
MOST_NODES = 2 * _NODES_PER_SIDE
_NEGLIGIBLE = -22.0  # A node's log weight, against the mode's.
_MOST_NEWTON_STEPS = 80


@kernel
def accumulate(cells: Cells, data: Data, at: Parameters, first: int, last: int, work: Scratch, sums: Sums) -> None:
    """Add the groups from `first` up to `last`."""
    events = at.kappa.shape[1]
    for b in range(len(at.data_sets)):
        counts, robustness, weights = data_set(data, at.data_sets[b])
        hessian = sums.hessian[b]
        for group in range(first, last):
            weight = weights[group]
            if weight == 0 and len(sums.scores) == 0:
                continue
            low = cells.first[group]
            high = cells.first[group + 1]
            total, mean, log_mass = load_group(cells, counts, robustness, at, b, low, high, work)
            first_event = cells.event[cells.design_cell[low]]
            kappa = at.kappa[b, first_event]
            mode, step = _find_mode(cells, counts, robustness, at.phi[b], kappa, low, high, total, mean, work)
            nodes, log_integral = _place_nodes(
                cells, counts, robustness, at.phi[b], kappa, low, high, total, mode, step, work
            )

            used = 0
            for c in range(low, high):
                cell = np.uint64(cells.design_cell[c])
                event = cells.event[cell]
                phi = at.phi[b, event]
                tau_slot = np.uint32(len(hessian) - events + event)
                used = touch(tau_slot, used, work)
                log_rising, digamma, trigamma = real_rising(phi, float(counts[c]))
                log_mass += robustness[c] * log_rising
                d_eta, d_tau, d_eta_eta, d_eta_tau, d_tau_tau = _expected_derivatives(
                    c - low, counts[c], robustness[c], phi, digamma, trigamma, tau_slot, nodes, work
                )

                cell_weight = weight * robustness[c]
                sums.d_baseline[b, event, cells.interval[cell]] -= cell_weight * d_eta
                work.score[tau_slot] -= robustness[c] * d_tau
                hessian[tau_slot, tau_slot] -= cell_weight * d_tau_tau
                for a in range(fill_slots(cells, at, b, cell, work)):
                    slot = work.slot[a]
                    slope = work.eta_gradient[a]
                    used = touch(slot, used, work)
                    work.score[slot] -= robustness[c] * d_eta * slope
                    for other in range(a + 1):
                        hessian[work.slot[other], slot] -= cell_weight * d_eta_eta * slope * work.eta_gradient[other]
                    hessian[slot, tau_slot] -= cell_weight * d_eta_tau * slope
                    for k in range(nodes):
                        work.given_frailty[slot, k] += work.by_node[c - low, k] * slope

            if kappa > 0:
                rho_slot = np.uint32(len(hessian) - 2 * events + first_event)
                used = touch(rho_slot, used, work)
                log_mass += _add_frailty_density(kappa, weight, rho_slot, nodes, work, hessian)
            _subtract_score_covariance(weight, used, nodes, work, hessian)
            finish_group(b, group, weight, -log_mass - log_integral, used, nodes, work, sums)


@helper
def _find_mode(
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
) -> tuple[float, float]:
    """The mode of the integrand in y, by Newton's method, and a distance between nodes that suits its width."""
    mode = math.log((1 + kappa * total) / (1 + kappa * mean))  # As it would be for Poisson counts.
    step = 1.0
    if not kappa > 0:
        return mode, step
    shape = 1 / kappa
    for _ in range(_MOST_NEWTON_STEPS):
        frailty = math.exp(mode)
        slope = shape * (1 - frailty)
        curvature = shape * frailty
        for c in range(low, high):
            phi = phis[cells.event[cells.design_cell[c]]]
            m = work.mean[c - low] * frailty
            slope += robustness[c] * (counts[c] - m) / (1 + phi * m)
            curvature += robustness[c] * m * (1 + phi * counts[c]) / (1 + phi * m) ** 2
        move = slope / curvature
        mode += min(max(move, -1.0), 1.0)
        step = 1 / math.sqrt(1.7 * curvature + 5)
        if not abs(move) > 0.1 * step:  # NaN ends it too.
            break
    return mode, step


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
    mode: float,
    step: float,
    work: Scratch,
) -> tuple[int, float]:
    """Fill in the nodes, rightwards from the mode and then leftwards. Returns their number and the log integral.

    Steps grow on the left, where the tail falls only as e^(y/κ).
    """
    shape = 1 / kappa if kappa > 0 else 0.0
    nodes = 0
    index = 0
    peak = 0.0
    integral = 0.0
    while True:
        stretch = 0.2 * math.exp(-index / 4) if kappa > 0 else 0.0
        y = mode + step * (index - stretch)
        frailty = math.exp(y)
        log_integrand = total * y + shape * (y - math.expm1(y))
        for c in range(low, high):
            phi = phis[cells.event[cells.design_cell[c]]]
            log_ratio, log_f0 = no_events(work.mean[c - low] * frailty, phi)
            work.by_node[c - low, nodes] = log_ratio
            log_integrand += robustness[c] * (log_f0 - counts[c] * log_ratio)
        if nodes == 0:
            peak = log_integrand
        work.log_frailty[nodes] = y
        work.frailty[nodes] = frailty
        work.posterior[nodes] = math.exp(log_integrand - peak) * (1 + stretch / 4)
        integral += work.posterior[nodes]
        nodes += 1

        side_is_done = not log_integrand - peak > _NEGLIGIBLE or abs(index) == _NODES_PER_SIDE - 1
        if kappa == 0 or (side_is_done and index < 0):
            break
        if side_is_done:
            index = -1
        elif index >= 0:
            index += 1
        else:
            index -= 1
    for k in range(nodes):
        work.posterior[k] /= integral
    return nodes, peak + math.log(integral * step)


@helper
def _expected_derivatives(
    place: int,
    n: int,
    robustness: float,
    phi: float,
    digamma: float,
    trigamma: float,
    tau_slot: int,
    nodes: int,
    work: Scratch,
) -> tuple[float, float, float, float, float]:
    """Of log g(n) for the group's cell at `place`, in η, τ, ηη, ητ and ττ. Also stores its scores at each node."""
    cell_mean = work.mean[place]
    d_eta = 0.0
    d_tau = 0.0
    d_eta_eta = 0.0
    d_eta_tau = 0.0
    d_tau_tau = 0.0
    for k in range(nodes):
        m = cell_mean * work.frailty[k]
        p0 = 1 / (1 + phi * m)
        minus_log_f0 = work.by_node[place, k] / phi if phi > 0 else m
        eta_score = (n - m) * p0
        tau_score = digamma - minus_log_f0 - eta_score
        work.given_frailty[tau_slot, k] += robustness * tau_score
        work.by_node[place, k] = robustness * eta_score

        share = work.posterior[k]
        d_eta += share * eta_score
        d_tau += share * tau_score
        d_eta_eta -= share * m * (1 + phi * n) * p0 * p0
        d_eta_tau += share * eta_score * phi * m * p0
        d_tau_tau += share * (tau_score + trigamma + p0 * (m + eta_score))
    return d_eta, d_tau, d_eta_eta, d_eta_tau, d_tau_tau


@helper
def _add_frailty_density(
    kappa: float, weight: float, rho_slot: int, nodes: int, work: Scratch, hessian: Array
) -> float:
    """Add the derivatives in ρ of the frailty's log density, and return its constant."""
    constant, constant_d_rho, constant_d_rho_rho = normaliser(1 / kappa)
    d_rho = 0.0
    for k in range(nodes):
        y = work.log_frailty[k]
        work.given_frailty[rho_slot, k] = (y - math.expm1(y)) / kappa
        d_rho += work.posterior[k] * work.given_frailty[rho_slot, k]
    hessian[rho_slot, rho_slot] -= weight * (constant_d_rho_rho + d_rho)
    work.score[rho_slot] = -constant_d_rho - d_rho
    return constant


@helper
def _subtract_score_covariance(weight: float, used: int, nodes: int, work: Scratch, hessian: Array) -> None:
    """The part −Var ∇ℓ of the Hessian."""
    scores = work.given_frailty
    for a in range(used):
        slot = work.touched[a]
        average = 0.0
        for k in range(nodes):
            average += work.posterior[k] * scores[slot, k]
        for k in range(nodes):
            scores[slot, k] -= average
        for place in range(a + 1):
            other = work.touched[place]
            covariance = 0.0
            for k in range(nodes):
                covariance += work.posterior[k] * scores[slot, k] * scores[other, k]
            hessian[min(slot, other), max(slot, other)] -= weight * covariance
