"""The kernel of `objectives.likelihood` for counts that are Poisson given the frailty. `groups` has the layout.

The frailty integrates out in closed form. Given the counts it is gamma, with the mean (1 + κN)/(1 + κM), and

    ∇V  = Σ_c (E(Z)·μ_c − n_c) ∇η_c
    ∇²V = E(Z)·Σ_c μ_c ∇η_c∇η_cᵀ − Var(Z)·∇M∇Mᵀ

in the slots of the means, where every n_c and μ_c is multiplied by the count's weight.
"""

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.arguments import Parameters, Sums
from paneldpd.core.kernels.density import negative_binomial
from paneldpd.core.kernels.groups import Cells, Data, Scratch, data_set, fill_slots, finish_group, load_group, touch

MOST_NODES = 1  # `Scratch.given_frailty` holds ∇M alone.


@kernel
def accumulate(cells: Cells, data: Data, at: Parameters, first: int, last: int, work: Scratch, sums: Sums) -> None:
    """Add the groups from `first` up to `last`."""
    events = at.kappa.shape[1]
    coefficients = np.uint32(at.baseline_gradient.shape[3])
    block_size = coefficients + at.effects.shape[2]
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
            of_total = negative_binomial(mean, kappa, total)
            frailty = (1 + kappa * total) / (1 + kappa * mean)

            # Neighbours with the same type and covariates differ in their baselines alone. Their covariates' slots
            # are added once, at the end of the run.
            used = 0
            run_d_eta = 0.0
            run_mean = 0.0
            for c in range(low, high):
                cell = np.uint64(cells.design_cell[c])
                event = np.uint32(cells.event[cell])
                interval = np.uint32(cells.interval[cell])
                cell_mean = robustness[c] * work.mean[c - low]
                d_eta = frailty * cell_mean - robustness[c] * counts[c]
                sums.d_baseline[b, event, interval] += weight * d_eta
                run_d_eta += d_eta
                run_mean += cell_mean

                block = np.uint32(event * block_size)
                for a in range(coefficients):
                    slope = at.baseline_gradient[b, event, interval, a]
                    work.score[block + a] += d_eta * slope
                    work.baseline_sum[a] += cell_mean * slope
                    for other in range(a + np.uint32(1)):
                        other_slope = at.baseline_gradient[b, event, interval, other]
                        hessian[block + other, block + a] += weight * frailty * cell_mean * slope * other_slope

                next_cell = np.uint64(cells.design_cell[min(c + 1, high - 1)])
                if c + 1 < high and cells.row[next_cell] == cells.row[cell] and cells.event[next_cell] == event:
                    continue
                size = fill_slots(cells, at, b, cell, work)
                used = _add_run(size, coefficients, run_d_eta, run_mean, weight * frailty, used, work, hessian)
                run_d_eta = 0.0
                run_mean = 0.0

            rho_slot = np.uint32(len(hessian) - 2 * events + first_event)
            frailty_variance = weight * kappa * frailty / (1 + kappa * mean)
            d_mean_rho = weight * of_total.d_eta_rho / max(mean, 1e-300)
            _add_terms_in_mean(frailty_variance, d_mean_rho, rho_slot, used, work, hessian)
            hessian[rho_slot, rho_slot] -= weight * of_total.d_rho_rho
            used = touch(rho_slot, used, work)
            work.score[rho_slot] = -of_total.d_rho
            finish_group(b, group, weight, -log_mass - of_total.value, used, MOST_NODES, work, sums)


@helper
def _add_run(
    size: int, coefficients: int, d_eta: float, mean: float, factor: float, used: int, work: Scratch, hessian: Array
) -> int:
    """Add a run of cells as one cell, whose `size` slots are in `work`. Returns the number of the group's slots."""
    for a in range(size):
        slot = work.slot[a]
        used = touch(slot, used, work)
        if a < coefficients:  # These slots have been added cell by cell. The cross terms need only their average ∇η.
            work.eta_gradient[a] = work.baseline_sum[a] / max(mean, 1e-300)
            work.baseline_sum[a] = 0.0
        else:
            slope = work.eta_gradient[a]
            work.score[slot] += d_eta * slope
            for other in range(a + 1):
                hessian[work.slot[other], slot] += factor * mean * slope * work.eta_gradient[other]
        work.given_frailty[slot, 0] += mean * work.eta_gradient[a]
    return used


@helper
def _add_terms_in_mean(
    frailty_variance: float, d_mean_rho: float, rho_slot: int, used: int, work: Scratch, hessian: Array
) -> None:
    """The parts of the Hessian in ∇M∇Mᵀ and in ∇M e_ρᵀ."""
    for a in range(used):
        slot = work.touched[a]
        slope = work.given_frailty[slot, 0]
        for place in range(a, used):
            other = work.touched[place]
            hessian[min(slot, other), max(slot, other)] -= frailty_variance * slope * work.given_frailty[other, 0]
        hessian[slot, rho_slot] -= d_mean_rho * slope
