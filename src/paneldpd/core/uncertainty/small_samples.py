"""What the sandwich misses when an estimate rests on few subjects, after Bell and McCaffrey (2002).

Let subject i hold the information Iᵢ under the fitted law, let H = ΣIᵢ, and a = H⁻¹c for a contrast c. The subject adds
vᵢ = aᵀIᵢa to the variance, but its residuals show only gᵢ = vᵢ − aᵀIᵢH⁻¹Iᵢa. So the sandwich is short by the factor
Σv/Σg, and has about (Σg)²/Σvg degrees of freedom. Both are exact for the mean of a group of like subjects.
With clusters, each cluster takes the place of a subject.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.layout import Layout
from paneldpd.core.search.solver import Solver
from paneldpd.core.threads import each
from paneldpd.core.uncertainty.covariance import Sandwich, inverse
from paneldpd.core.uncertainty.residuals import frailty_share, working_variance

_NEGLIGIBLE_LEVERAGE = 0.002
_LEAST_SHOWN = 0.02  # Below this share, an effect is one cluster's own, and how clusters vary about it is unknown.


class Correction(NamedTuple):
    inflation: Array  # (B, k) on the variance
    degrees_of_freedom: Array


class _Alike(NamedTuple):
    """Designs, or subjects, with equal numbers of cells."""

    slopes: Array  # (B, p, cells, designs) S, where Iᵢ = SᵀS
    members: Array  # (designs,)
    places: Array  # Which they are.


def small_sample_correction(solver: Solver, x: Array, contrasts: Array, normals: Array | None) -> Correction:
    """For the contrasts (B, k, p), given the equalities' `normals`."""
    model, layout, size = solver.model, solver.model.layout, solver.model.mean_size
    normals = None if normals is None else normals[..., :size]
    with np.errstate(all="ignore"):
        pieces = _pieces(solver, x, contrasts.shape[1])
        information = np.sum(each(_information, pieces, layout.cells), axis=0)
        bread = Sandwich(x, inverse(information, normals), information).projected(normals)
        directions = contrasts[..., :size] @ bread
        if layout.cluster is None:
            shares = each(lambda piece: _of_subjects(piece, bread, directions, layout), pieces, layout.cells)
            true, shown, squares = np.sum(shares, axis=0)
        else:
            some = chunks(directions.shape[1], len(x) * size * layout.subjects)
            shares = [_of_clusters(pieces, bread, directions[:, part], layout) for part in some]
            true, shown, squares = np.concatenate(shares, axis=-1)
        # The frailty's variance and its like draw on every subject.
        plain = max(layout.units - (model.block_size if layout.cluster is None else 1), 1)
        known = shown > 1e-9 * true
        degrees_of_freedom = np.where(known, shown**2 / squares, plain).clip(1)
        inflation = np.where(known, true / shown, layout.units / plain)
        if layout.cluster is not None:
            inflation[shown < _LEAST_SHOWN * true] = np.inf
        # Few values of t's quantile are needed once the degrees of freedom are rounded, and each is slow.
        return Correction(inflation, np.exp(np.log(degrees_of_freedom).round(2)))


def _pieces(solver: Solver, x: Array, contrasts: int) -> list[_Alike]:
    model, layout = solver.model, solver.model.layout
    event, slopes = layout.designs.event, model.slopes(x)
    precisions, kappa = working_variance(model, x, np.exp(model.log_design_means(x)), event)
    robustness = solver.objective.chosen_weights(solver.all_rows)
    by_design = robustness is None and layout.weights is None and layout.cluster is None
    first = layout.designs.first_cell if by_design else layout.first_cell
    members, lengths = np.diff(layout.first_member) if by_design else np.ones(layout.subjects), np.diff(first)

    def piece(places: Array) -> _Alike:
        own = first[places] + np.arange(lengths[places[0]])[:, None]
        cells = own if by_design else layout.design_cell[own]
        root = np.sqrt(precisions.take(cells, axis=1) * (1 if robustness is None else robustness.take(own, axis=1)))[
            :, None
        ]
        spread, kinds = slopes.take(cells, axis=2) * root, [event[cells] == kind for kind in range(layout.events)]
        if layout.events > 1:
            spread = np.hstack([spread * kind for kind in kinds])
        for place, shared in enumerate([root] if model.distribution.shared else [root * kind for kind in kinds]):
            taken = frailty_share(kappa[:, place, None, None], (shared**2).sum(axis=2))
            spread -= (taken * np.einsum("bpcd,bcd->bpd", spread, shared[:, 0]))[:, :, None] * shared
        return _Alike(
            spread if layout.weights is None else spread * np.sqrt(layout.weights[places]), members[places], places
        )

    runs = [
        alike[part]
        for length in np.flatnonzero(np.bincount(lengths)).tolist()
        for alike in [np.flatnonzero(lengths == length)]
        for part in chunks(len(alike), 4 * length * (model.mean_size + contrasts))
    ]
    return each(piece, runs, layout.cells)


def _information(piece: _Alike) -> Array:
    flat = (piece.slopes * np.sqrt(piece.members)).reshape(*piece.slopes.shape[:2], -1)
    return flat @ flat.mT


def _times(matrix: Array, slopes: Array) -> Array:
    return (matrix @ slopes.reshape(*slopes.shape[:2], -1)).reshape(len(slopes), -1, *slopes.shape[2:])


def _of_subjects(piece: _Alike, bread: Array, directions: Array, layout: Layout) -> Array:
    slopes, members, places = piece
    moved, turned = _times(directions, slopes), _times(bread, slopes)
    true = np.einsum("bkcd,bkcd->bkd", moved, moved)
    shown, weighty = true.copy(), np.einsum("bpcd,bpcd->bd", turned, slopes) > _NEGLIGIBLE_LEVERAGE
    if len(own := np.flatnonzero(weighty.any(axis=0))):
        pull, left, right = (np.moveaxis(part[..., own], -1, 1) for part in (moved, slopes, turned))
        if slopes.shape[2] < slopes.shape[1]:  # The same product, in its cheaper order.
            hidden = (pull @ (left.mT @ right) * pull).sum(axis=-1)
        else:
            hidden = (pull @ left.mT * (pull @ right.mT)).sum(axis=-1)
        shown[..., own] = np.maximum(true[..., own] - hidden.mT * weighty[:, None, own], 0)
    weights = 1.0 if layout.weights is None else layout.weights[places]
    return _sums(true * weights, shown * weights, members)


def _of_clusters(pieces: list[_Alike], bread: Array, directions: Array, layout: Layout) -> Array:
    own, pull = np.zeros((*directions.shape[:2], layout.subjects)), np.zeros((*directions.shape, layout.subjects))
    for slopes, _, places in pieces:
        moved = _times(directions, slopes)
        own[..., places] = np.einsum("bkcd,bkcd->bkd", moved, moved)
        pull[..., places] = np.einsum("bkcd,bpcd->bkpd", moved, slopes)
    pull, true = layout.unit_sums(pull), layout.unit_sums(own if layout.weights is None else own * layout.weights)
    hidden = (pull * (bread[:, None] @ pull)).sum(axis=2) / np.maximum(layout.unit_sums(own), 1e-300)
    return _sums(true, true * np.maximum(1 - hidden, 0), 1.0)


def _sums(true: Array, shown: Array, members: Array | float) -> Array:
    """Σv, Σg and Σvg (3, B, k)."""
    # A subject who alone fixes a parameter shows nothing, and must not use up the others' degrees of freedom.
    return np.stack([(part * members).sum(axis=-1) for part in (true, shown, np.minimum(true, 2 * shown) * shown)])
