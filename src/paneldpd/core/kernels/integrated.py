"""The likelihood's kernel for every frailty that has no closed form. `nodes` integrates it out.

With ℓ the log of the integrand, and expectations over the frailty given the counts, ∇V = −E ∇ℓ and
∇²V = −E ∇²ℓ − Var ∇ℓ (Louis, 1982). The slots are those of `groups`, then the loadings L, and then the hazard's.
"""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.arguments import Parameters, Sums
from paneldpd.core.kernels.gamma_functions import normaliser, real_rising
from paneldpd.core.kernels.groups import Cells, Data, Scratch, data_set, fill_slots, finish_group, load_group, touch
from paneldpd.core.kernels.nodes import Nodes, Prior, integrate


class Mixing(NamedTuple):
    normal: bool  # Otherwise the frailty is gamma, with the variance `Parameters.kappa`.
    loadings: Array  # (B, events + 1, d) The last frailty is that of death.
    rule: Array
    # Death is two more Poisson terms for each group, or none.
    death_counts: Array  # (groups, 2 or 0)
    death_log_means: Array  # (B, groups, 2 or 0) The kernel overwrites each with the value's derivative in it.
    death_gradients: Array  # (B, groups, 2 or 0, the hazard's slots)


class TermScratch(NamedTuple):
    first_cell: Array  # (terms + 1,)
    score: Array  # (nodes,) the term's ∂ℓ/∂η
    curvature: Array  # (nodes,) its −∂²ℓ/∂η², times the node's share
    tau_slope: Array  # (nodes,) its ∂²ℓ/∂η∂τ, times the same
    gradient: Array  # (slots,) its ∇η
    with_loading: Array  # (d,) its part of ∂²V/∂η∂L


def allocate_term_scratch(nodes: Nodes, slots: int) -> TermScratch:
    score, curvature, tau_slope = np.zeros((3, len(nodes.share)))
    first_cell = np.zeros(len(nodes.total) + 1, np.int64)
    return TermScratch(first_cell, score, curvature, tau_slope, np.zeros(slots), np.zeros_like(nodes.mode))


@kernel
def accumulate(
    cells: Cells,
    data: Data,
    at: Parameters,
    mixing: Mixing,
    first: int,
    last: int,
    work: Scratch,
    nodes: Nodes,
    term: TermScratch,
    sums: Sums,
) -> None:
    """Add the groups from `first` up to `last`."""
    events = at.kappa.shape[1]
    dimensions = len(nodes.mode)
    first_rho = events * (at.baseline_gradient.shape[3] + at.effects.shape[2])
    first_loading = first_rho + 2 * events
    first_hazard = first_loading + (events + 1) * dimensions
    for b in range(len(at.data_sets)):
        counts, robustness, weights = data_set(data, at.data_sets[b])
        hessian = sums.hessian[b]
        loadings = mixing.loadings[b]
        for group in range(first, last):
            weight = weights[group]
            if weight == 0 and len(sums.scores) == 0:
                for d in range(mixing.death_counts.shape[1]):
                    mixing.death_log_means[b, group, d] = 0.0
                continue
            low = cells.first[group]
            high = cells.first[group + 1]
            _, _, log_mass = load_group(cells, counts, robustness, at, b, low, high, work)
            count_terms = _gather_counts(cells, counts, robustness, at, b, low, high, work, nodes, term)
            terms = count_terms + mixing.death_counts.shape[1]
            for d in range(terms - count_terms):
                log_mean = mixing.death_log_means[b, group, d]
                _set_term(nodes, count_terms + d, mixing.death_counts[group, d], math.exp(log_mean), 1.0, 0.0, events)
                log_mass += mixing.death_counts[group, d] * log_mean
            first_event = nodes.frailty_of[0]
            prior = Prior(mixing.normal, 1 / at.kappa[b, first_event], loadings)
            size, log_integral = integrate(prior, terms, mixing.rule, nodes)

            used = 0
            for t in range(terms):
                row = nodes.frailty_of[t]
                tau_slot = first_rho + events + row
                d_eta, curvature, d_eta_tau = _fill_term(t, size, nodes, term)
                if nodes.phi[t] > 0:
                    used = touch(tau_slot, used, work)
                    log_mass += _add_dispersion(t, size, weight, tau_slot, nodes, term, work, hessian)

                if t >= count_terms:
                    slots = len(hessian) - first_hazard
                    for a in range(slots):
                        work.slot[a] = first_hazard + a
                        work.eta_gradient[a] = mixing.death_gradients[b, group, t - count_terms, a]
                    mixing.death_log_means[b, group, t - count_terms] = -weight * d_eta
                    used = _add_cell(slots, 1.0, d_eta, weight * curvature, used, work, term, hessian)
                for c in range(term.first_cell[min(t, count_terms)], term.first_cell[min(t + 1, count_terms)]):
                    cell = np.uint64(cells.design_cell[c])
                    part = 1.0  # Of the term's mean.
                    cell_d_eta = d_eta
                    if nodes.phi[t] == 0:
                        part = robustness[c] * work.mean[c - low] / max(nodes.mean[t], 1e-300)
                        cell_d_eta = robustness[c] * counts[c] + part * (d_eta - nodes.total[t])
                    sums.d_baseline[b, row, cells.interval[cell]] -= weight * cell_d_eta
                    slots = fill_slots(cells, at, b, cell, work)
                    used = _add_cell(slots, part, cell_d_eta, weight * part * curvature, used, work, term, hessian)

                loading_slot = first_loading + row * dimensions
                axes = dimensions if mixing.normal or row == events else 0  # A gamma's loading on counts is fixed.
                for axis in range(axes):
                    used = touch(loading_slot + axis, used, work)
                    _add_loading(t, axis, size, weight, loading_slot, tau_slot, nodes, term, work, hessian)
                _finish_term(size, used, -weight * d_eta_tau, tau_slot, axes, loading_slot, term, work, hessian)

            if not mixing.normal and prior.shape < math.inf:
                rho_slot = first_rho + first_event
                used = touch(rho_slot, used, work)
                log_mass += _add_gamma_density(prior.shape, weight, rho_slot, size, nodes, work, hessian)
            _subtract_score_covariance(weight, used, size, nodes.share, work, hessian)
            finish_group(b, group, weight, -log_mass - log_integral, used, size, work, sums)


@helper
def _gather_counts(
    cells: Cells,
    counts: Array,
    robustness: Array,
    at: Parameters,
    b: int,
    low: int,
    high: int,
    work: Scratch,
    nodes: Nodes,
    term: TermScratch,
) -> int:
    """The Poisson counts of one event type make one term, so that a node costs little. Returns the number of terms."""
    terms = 0
    for c in range(low, high):
        event = cells.event[np.uint64(cells.design_cell[c])]
        phi = at.phi[b, event]
        if phi > 0 or terms == 0 or event != nodes.frailty_of[terms - 1]:
            term.first_cell[terms] = c
            _set_term(nodes, terms, 0.0, 0.0, robustness[c] if phi > 0 else 1.0, phi, event)
            terms += 1
        share = 1.0 if phi > 0 else robustness[c]
        nodes.total[terms - 1] += share * counts[c]
        nodes.mean[terms - 1] += share * work.mean[c - low]
    term.first_cell[terms] = high
    return terms


@helper
def _set_term(nodes: Nodes, t: int, count: float, mean: float, weight: float, phi: float, frailty: int) -> None:
    nodes.total[t] = count
    nodes.mean[t] = mean
    nodes.weight[t] = weight
    nodes.phi[t] = phi
    nodes.frailty_of[t] = frailty


@helper
def _fill_term(t: int, size: int, nodes: Nodes, term: TermScratch) -> tuple[float, float, float]:
    """Its derivatives at each node. Returns E ∂ℓ/∂η, −E ∂²ℓ/∂η² and E ∂²ℓ/∂η∂τ."""
    n = nodes.total[t]
    phi = nodes.phi[t]
    mean = nodes.mean[t]
    weight = nodes.weight[t]
    row = nodes.frailty_of[t]
    d_eta = 0.0
    curvature = 0.0
    d_eta_tau = 0.0
    for k in range(size):
        m = mean * nodes.frailty[row, k]
        p0 = 1 / (1 + phi * m)
        score = weight * (n - m) * p0
        node_curvature = nodes.share[k] * weight * m * (1 + phi * n) * p0 * p0
        tau_slope = nodes.share[k] * score * phi * m * p0
        term.score[k] = score
        term.curvature[k] = node_curvature
        term.tau_slope[k] = tau_slope
        d_eta += nodes.share[k] * score
        curvature += node_curvature
        d_eta_tau += tau_slope
    return d_eta, curvature, d_eta_tau


@helper
def _add_dispersion(
    t: int, size: int, weight: float, tau_slot: int, nodes: Nodes, term: TermScratch, work: Scratch, hessian: Array
) -> float:
    """Add a negative binomial term's derivatives in τ, and return the part of its log mass that is free of Z."""
    n = nodes.total[t]
    phi = nodes.phi[t]
    mean = nodes.mean[t]
    robustness = nodes.weight[t]
    row = nodes.frailty_of[t]
    log_rising, digamma, trigamma = real_rising(phi, n)
    d_tau = 0.0
    d_tau_tau = 0.0
    for k in range(size):
        m = mean * nodes.frailty[row, k]
        tau_score = robustness * (digamma - nodes.log_ratio[t, k] / phi) - term.score[k]
        work.given_frailty[tau_slot, k] += tau_score
        d_tau += nodes.share[k] * tau_score
        d_tau_tau += nodes.share[k] * (tau_score + (robustness * m + term.score[k]) / (1 + phi * m))
    work.score[tau_slot] -= d_tau
    hessian[tau_slot, tau_slot] -= weight * (d_tau_tau + robustness * trigamma)
    return robustness * log_rising


@helper
def _add_cell(
    slots: int, part: float, d_eta: float, curvature: float, used: int, work: Scratch, term: TermScratch, hessian: Array
) -> int:
    """Add a cell whose `slots` are in `work`. Returns the number of the group's slots."""
    for a in range(slots):
        slot = work.slot[a]
        slope = work.eta_gradient[a]
        used = touch(slot, used, work)
        work.score[slot] -= d_eta * slope
        term.gradient[slot] += part * slope
        for other in range(a + 1):
            hessian[work.slot[other], slot] += curvature * slope * work.eta_gradient[other]
    return used


@helper
def _add_loading(
    t: int,
    axis: int,
    size: int,
    weight: float,
    first_slot: int,
    tau_slot: int,
    nodes: Nodes,
    term: TermScratch,
    work: Scratch,
    hessian: Array,
) -> None:
    """A loading is an effect on η, whose covariate is the latent u."""
    slot = first_slot + axis
    score = 0.0
    with_eta = 0.0
    with_tau = 0.0
    for k in range(size):
        latent = nodes.latent[axis, k]
        work.given_frailty[slot, k] += term.score[k] * latent
        score += nodes.share[k] * term.score[k] * latent
        with_eta += term.curvature[k] * latent
        with_tau += term.tau_slope[k] * latent
    work.score[slot] -= score
    term.with_loading[axis] = weight * with_eta
    if nodes.phi[t] > 0:
        hessian[tau_slot, slot] -= weight * with_tau
    for other in range(axis + 1):
        curvature = 0.0
        for k in range(size):
            curvature += term.curvature[k] * nodes.latent[axis, k] * nodes.latent[other, k]
        hessian[first_slot + other, slot] += weight * curvature


@helper
def _finish_term(
    size: int,
    used: int,
    with_tau: float,
    tau_slot: int,
    axes: int,
    loading_slot: int,
    term: TermScratch,
    work: Scratch,
    hessian: Array,
) -> None:
    """Add what needs the term's whole ∇η, and clear that."""
    for a in range(used):
        slot = int(work.touched[a])
        slope = term.gradient[slot]
        if slope == 0:
            continue
        term.gradient[slot] = 0.0
        for k in range(size):
            work.given_frailty[slot, k] += slope * term.score[k]
        if with_tau != 0:
            hessian[slot, tau_slot] += with_tau * slope
        for axis in range(axes):
            other = loading_slot + axis
            hessian[min(slot, other), max(slot, other)] += term.with_loading[axis] * slope


@helper
def _add_gamma_density(
    shape: float, weight: float, rho_slot: int, size: int, nodes: Nodes, work: Scratch, hessian: Array
) -> float:
    """Add the derivatives in ρ of the frailty's log density, and return its constant."""
    constant, constant_d_rho, constant_d_rho_rho = normaliser(shape)
    d_rho = 0.0
    for k in range(size):
        y = nodes.latent[0, k]
        work.given_frailty[rho_slot, k] = shape * (y - math.expm1(y))
        d_rho += nodes.share[k] * work.given_frailty[rho_slot, k]
    hessian[rho_slot, rho_slot] -= weight * (constant_d_rho_rho + d_rho)
    work.score[rho_slot] = -constant_d_rho - d_rho
    return constant


@helper
def _subtract_score_covariance(
    weight: float, used: int, size: int, share: Array, work: Scratch, hessian: Array
) -> None:
    """The part −Var ∇ℓ of the Hessian."""
    scores = work.given_frailty
    for a in range(used):
        slot = work.touched[a]
        average = 0.0
        for k in range(size):
            average += share[k] * scores[slot, k]
        for k in range(size):
            scores[slot, k] -= average
        for place in range(a + 1):
            other = work.touched[place]
            covariance = 0.0
            for k in range(size):
                covariance += share[k] * scores[slot, k] * scores[other, k]
            hessian[min(slot, other), max(slot, other)] -= weight * covariance
