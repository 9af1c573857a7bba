"""What the sandwich misses when an estimate rests on few subjects, after Bell and McCaffrey (2002).

Let subject i hold the information Iᵢ under the fitted model, let H = ΣIᵢ, and a = H⁻¹c for a contrast c. The subject
adds the *true* variance vᵢ = aᵀIᵢa, but its residuals *show* only gᵢ = vᵢ − aᵀIᵢH⁻¹Iᵢa. So the sandwich is short by the
factor Σv/Σg, and has about (Σg)²/Σvg degrees of freedom. Both are exact for the mean of a group of like subjects.
With clusters, each cluster takes the place of a subject.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.means import Model
from paneldpd.core.search.solver import Solver
from paneldpd.core.threads import each
from paneldpd.core.uncertainty.covariance import Sandwich, inverse
from paneldpd.core.uncertainty.residuals import frailty_share

_NEGLIGIBLE_LEVERAGE = 0.002
_LEAST_SHOWN = 0.02  # Below this share, an effect rests on one cluster, and how clusters vary about it is unknown.


class Correction(NamedTuple):
    inflation: Array  # (B, k) on the variance
    degrees_of_freedom: Array


class _Piece(NamedTuple):
    """Some designs, or subjects, with equal numbers of cells."""

    root: Array  # (B, p, cells, designs) S, where Iᵢ = SSᵀ
    members: Array  # (designs,) how many subjects each stands for
    places: Array  # Which they are.


def small_sample_correction(solver: Solver, x: Array, contrasts: Array, normals: Array | None) -> Correction:
    """For the contrasts (B, k, p), given the equalities' `normals`."""
    model = solver.model
    layout = model.layout
    with np.errstate(all="ignore"):
        true, shown, products = _variance_sums(solver, x, contrasts, normals)

        # The frailty's variance and its like have no part in the means, and draw on every unit.
        estimated = model.block_size if layout.cluster is None else 1
        residual_df = max(layout.units - estimated, 1)
        in_means = shown > 1e-9 * true
        degrees_of_freedom = np.where(in_means, shown**2 / products, residual_df).clip(1)
        inflation = np.where(in_means, true / shown, layout.units / residual_df)
        # The mean of a group of one leaves no residual at all, so nothing is known of its error.
        is_estimated = true > 1e-9 * (contrasts**2).sum(axis=-1)
        inflation[is_estimated & (shown < 1e-6 * true)] = np.inf
        if layout.cluster is not None:
            inflation[shown < _LEAST_SHOWN * true] = np.inf
        if layout.stratum is not None:
            # Each stratum's mean costs a degree of freedom, and the sandwich has allowed for those means already.
            share = np.minimum(degrees_of_freedom / (layout.units - 1), 1)
            degrees_of_freedom = (share * layout.degrees_of_freedom).clip(1)
            inflation = np.maximum(inflation * (layout.units - 1) / layout.units, 1)
        # Few values of t's quantile are needed once the degrees of freedom are rounded, and each is slow.
        return Correction(inflation, np.exp(np.log(degrees_of_freedom).round(2)))


def _variance_sums(solver: Solver, x: Array, contrasts: Array, normals: Array | None) -> Array:
    """Σv, Σg and Σvg (3, B, k)."""
    layout = solver.model.layout
    size = solver.model.mean_size
    if normals is not None:
        normals = normals[..., :size]
    pieces = _pieces(solver, x, contrasts.shape[1])
    information = np.sum(each(_information, pieces, layout.cells), axis=0)
    bread = Sandwich(x, inverse(information, normals), information).projected(normals)
    directions = contrasts[..., :size] @ bread  # a

    if layout.cluster is None:
        by_piece = each(lambda piece: _of_subjects(piece, bread, directions, layout), pieces, layout.cells)
        return np.sum(by_piece, axis=0)
    by_contrast = []
    for chunk in chunks(directions.shape[1], len(x) * size * layout.subjects):
        by_contrast.append(_of_clusters(pieces, bread, directions[:, chunk], layout))
    return np.concatenate(by_contrast, axis=-1)


def _pieces(solver: Solver, x: Array, contrasts: int) -> list[_Piece]:
    """Every subject's information, in rectangular arrays of modest size."""
    model = solver.model
    layout = model.layout
    event = layout.designs.event
    slopes = model.slopes(x)
    precisions, kappa = model.working_variance(x, np.exp(model.log_design_means(x)), event)
    if model.distribution.within_subjects:
        # The two-step estimator compares subjects only where it must, as if the frailty's variance were huge.
        kappa = np.full_like(kappa, 100.0 * layout.subjects)
    robustness = solver.objective.chosen_weights(solver.all_rows)

    # Subjects with one design have equal information, unless weights or clusters set them apart.
    by_design = robustness is None and layout.weights is None and layout.cluster is None
    if by_design:
        first_cell = layout.designs.first_cell
        members = np.diff(layout.first_member)
    else:
        first_cell = layout.first_cell
        members = np.ones(layout.subjects)
    lengths = np.diff(first_cell)

    def piece(places: Array) -> _Piece:
        cells = first_cell[places] + np.arange(lengths[places[0]])[:, None]
        design_cells = cells if by_design else layout.design_cell[cells]
        precision = precisions.take(design_cells, axis=1)
        if robustness is not None:
            precision *= robustness.take(cells, axis=1)
        root = _information_root(model, slopes.take(design_cells, axis=2), precision, event[design_cells], kappa)
        if layout.weights is not None:
            root *= np.sqrt(layout.weights[places])
        return _Piece(root, members[places], places)

    groups = []
    for length in np.flatnonzero(np.bincount(lengths)).tolist():
        places = np.flatnonzero(lengths == length)
        for chunk in chunks(len(places), 4 * length * (model.mean_size + contrasts)):
            groups.append(places[chunk])
    return each(piece, groups, layout.cells)


def _information_root(model: Model, slopes: Array, precision: Array, event: Array, kappa: Array) -> Array:
    """S (B, p, cells, designs): ∇η (B, block size, cells, designs), whitened by the working variance."""
    weight = np.sqrt(precision)[:, None]
    root = slopes * weight
    has_event = [event == code for code in range(model.layout.events)]
    if model.layout.events > 1:  # A cell moves only its event type's block.
        root = np.hstack([root * flags for flags in has_event])

    frailty_weights = [weight] if model.distribution.shared else [weight * flags for flags in has_event]
    for frailty, w in enumerate(frailty_weights):
        share = frailty_share(kappa[:, frailty, None, None], (w**2).sum(axis=2))
        along_frailty = np.einsum("bpcd,bcd->bpd", root, w[:, 0])
        root -= (share * along_frailty)[:, :, None] * w
    return root


def _information(piece: _Piece) -> Array:
    """ΣIᵢ (B, p, p)."""
    flat = (piece.root * np.sqrt(piece.members)).reshape(*piece.root.shape[:2], -1)
    return flat @ flat.mT


def _times(matrix: Array, root: Array) -> Array:
    """(B, k, p) times (B, p, cells, designs)."""
    batch, size, cells, designs = root.shape
    return (matrix @ root.reshape(batch, size, -1)).reshape(batch, -1, cells, designs)


def _of_subjects(piece: _Piece, bread: Array, directions: Array, layout: Layout) -> Array:
    """A piece's part of Σv, Σg and Σvg."""
    projected = _times(directions, piece.root)  # aᵀS
    solved = _times(bread, piece.root)  # H⁻¹S
    true = np.einsum("bkcd,bkcd->bkd", projected, projected)
    shown = true.copy()

    has_leverage = np.einsum("bpcd,bpcd->bd", solved, piece.root) > _NEGLIGIBLE_LEVERAGE
    places = np.flatnonzero(has_leverage.any(axis=0))
    if len(places) > 0:
        hidden = _hidden_variance(projected[..., places], piece.root[..., places], solved[..., places])
        shown[..., places] = np.maximum(true[..., places] - hidden * has_leverage[:, None, places], 0)

    weights = 1.0 if layout.weights is None else layout.weights[piece.places]
    return _sums(true * weights, shown * weights, piece.members)


def _hidden_variance(projected: Array, root: Array, solved: Array) -> Array:
    """aᵀIᵢH⁻¹Iᵢa (B, k, designs), from aᵀS, S and H⁻¹S."""
    _, size, cells, _ = root.shape
    projected = np.moveaxis(projected, -1, 1)
    root = np.moveaxis(root, -1, 1)
    solved = np.moveaxis(solved, -1, 1)
    if cells < size:  # The same product, in its cheaper order.
        return (projected @ (root.mT @ solved) * projected).sum(axis=-1).mT
    return (projected @ root.mT * (projected @ solved.mT)).sum(axis=-1).mT


def _of_clusters(pieces: list[_Piece], bread: Array, directions: Array, layout: Layout) -> Array:
    """Σv, Σg and Σvg over the clusters."""
    batch, contrasts, size = directions.shape
    variance = np.zeros((batch, contrasts, layout.subjects))  # aᵀIᵢa
    moved = np.zeros((batch, contrasts, size, layout.subjects))  # Iᵢa
    for piece in pieces:
        projected = _times(directions, piece.root)
        variance[..., piece.places] = np.einsum("bkcd,bkcd->bkd", projected, projected)
        moved[..., piece.places] = np.einsum("bkcd,bpcd->bkpd", projected, piece.root)

    moved = layout.unit_sums(moved)
    hidden = (moved * (bread[:, None] @ moved)).sum(axis=2)
    hidden_share = hidden / np.maximum(layout.unit_sums(variance), 1e-300)
    if layout.weights is not None:
        variance = variance * layout.weights
    true = layout.unit_sums(variance)
    return _sums(true, true * np.maximum(1 - hidden_share, 0), 1.0)


def _sums(true: Array, shown: Array, members: Array | float) -> Array:
    """Σv, Σg and Σvg (3, B, k)."""
    # A subject who alone fixes a parameter shows nothing, and must not use up the others' degrees of freedom.
    products = np.minimum(true, 2 * shown) * shown
    return np.stack([(part * members).sum(axis=-1) for part in (true, shown, products)])
