"""What the sandwich misses when an estimate rests on few subjects, after Bell and McCaffrey (2002).

Let subject i hold the information Iᵢ under the fitted law, let H = ΣIᵢ, and a = H⁻¹c for a contrast c. The subject adds
vᵢ = aᵀIᵢa to the variance, but its residuals show only gᵢ = vᵢ − aᵀIᵢH⁻¹Iᵢa. So the sandwich is short by the factor
Σv/Σg, and has about (Σg)²/Σvg degrees of freedom. Both are exact for the mean of a group of like subjects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.search.estimator import Estimator
from paneldpd.core.uncertainty.covariance import Sandwich, inverse

_NEGLIGIBLE_LEVERAGE = 0.002


class Allowance(NamedTuple):
    inflation: Array  # (B, k) on the variance
    freedom: Array


class _Alike(NamedTuple):
    """Designs, or subjects, with equal numbers of cells. Iᵢ = SᵀS − ρ·(Sᵀw)(Sᵀw)ᵀ."""

    slopes: Array  # (B, p, cells, designs) S = ∇η·w
    root: Array  # (B, 1, cells, designs) w, the root of each cell's precision
    shared: Array  # (B, 1, designs) ρ, the share of it that the frailty takes
    members: Array  # (designs,)


def allowance(estimator: Estimator, x: Array, contrasts: Array, normals: Array | None) -> Allowance:
    """For the contrasts (B, k, p), given the equalities' `normals`."""
    model, size = estimator.model, estimator.model.mean_size
    with np.errstate(all="ignore"):
        information = np.zeros((len(x), size, size))
        pieces = list(_pieces(estimator, x, contrasts.shape[1]))
        for slopes, root, shared, members in pieces:
            flat, along = (slopes * np.sqrt(members)).reshape(len(x), size, -1), (slopes * root).sum(axis=2)
            information += flat @ flat.mT - (along * shared * members) @ along.mT
        bread = Sandwich(x, inverse(information), information).projected(
            None if normals is None else normals[..., :size]
        )
        directions = contrasts[..., :size] @ bread
        true, shown, squares = sum(_shares(piece, bread, directions) for piece in pieces)  # type: ignore[misc]
        # The frailty's variance and its like draw on every subject.
        plain, known = max(model.layout.subjects - model.block_size, 1), shown > 1e-9 * true
        return Allowance(
            np.where(known, true / shown, model.layout.subjects / plain),
            np.where(known, shown**2 / squares, plain).clip(1),
        )


def _pieces(estimator: Estimator, x: Array, contrasts: int) -> Iterator[_Alike]:
    model, layout = estimator.model, estimator.model.layout
    means, slopes, event = np.exp(model.log_design_means(x)), model.slopes(x), layout.designs.event
    delta, kappa = model.dispersion(x)
    if not model.law.shared:
        means, kappa = means / (1 + delta[:, event] + kappa[:, event] * means), 0 * kappa
    say = estimator.objective.chosen_weights(estimator.everything)
    first = layout.designs.first_cell if say is None else layout.first_cell
    members, lengths = np.diff(layout.first_member) if say is None else np.ones(layout.subjects), np.diff(first)
    for length in np.flatnonzero(np.bincount(lengths)).tolist():
        alike = np.flatnonzero(lengths == length)
        for part in chunks(len(alike), 4 * length * (model.mean_size + contrasts)):
            own = first[alike[part]] + np.arange(length)[:, None]
            cells = own if say is None else layout.design_cell[own]
            precision = means.take(cells, axis=1) * (1 if say is None else say.take(own, axis=1))
            root = np.sqrt(precision)[:, None]
            spread = slopes.take(cells, axis=2) * root
            if layout.events > 1:
                spread = np.hstack([spread * (event[cells] == each) for each in range(layout.events)])
            yield _Alike(
                spread, root, (kappa[:, :1] / (1 + kappa[:, :1] * precision.sum(axis=1)))[:, None], members[alike[part]]
            )


def _shares(piece: _Alike, bread: Array, directions: Array) -> Array:
    """Σv, Σg and Σvg (3, B, k) over a piece."""
    slopes, root, shared, members = piece

    def times(matrix: Array) -> Array:
        return (matrix @ slopes.reshape(*slopes.shape[:2], -1)).reshape(len(slopes), -1, *slopes.shape[2:])

    moved, turned = times(directions), times(bread)
    along = np.einsum("bkcd,bcd->bkd", moved, root[:, 0])
    true = np.einsum("bkcd,bkcd->bkd", moved, moved) - shared * along**2
    shown, weighty = true.copy(), np.einsum("bpcd,bpcd->bd", turned, slopes) > _NEGLIGIBLE_LEVERAGE
    if len(own := np.flatnonzero(weighty.any(axis=0))):
        pull = moved[..., own] - (shared * along)[:, :, None, own] * root[..., own]
        pull, left, right = (np.moveaxis(part, -1, 1) for part in (pull, slopes[..., own], turned[..., own]))
        if slopes.shape[2] < slopes.shape[1]:  # The same product, in its cheaper order.
            hidden = (pull @ (left.mT @ right) * pull).sum(axis=-1)
        else:
            hidden = (pull @ left.mT * (pull @ right.mT)).sum(axis=-1)
        shown[..., own] = np.maximum(true[..., own] - hidden.mT * weighty[:, None, own], 0)
    # A subject who alone fixes a parameter shows nothing, and must not use up the others' degrees of freedom.
    return np.stack([(part * members).sum(axis=-1) for part in (true, shown, np.minimum(true, 2 * shown) * shown)])
