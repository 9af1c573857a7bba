"""A second hearing for the totals that the screen down-weighted, before the fitted family's own upper tail.

The screen's tail starts from a negative binomial, and so takes the top of a true lognormal for errors. Here a total
stays down-weighted only as far as it is improbable under both. A refit takes in what was restored, so the tail grows.
"""

from collections.abc import Callable

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.means import Model
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.screening import constants as c
from paneldpd.core.screening.screen import Screening, robustness_weights
from paneldpd.core.screening.tails import weights_from


def with_own_tail(
    screening: Screening,
    model: Model,
    counts: Array,
    multiplicity: Array | None,
    fit: Callable[[RobustnessWeights], Array],
    frailties: Callable[[Array, Array, Array], Gammas],
) -> Screening:
    """`fit` gives x (B, p) for some weights, and `frailties` is the family's."""
    layout = model.layout
    series = layout.series
    frequency = np.ones((1, layout.subjects)) if multiplicity is None else multiplicity
    frequency = np.broadcast_to(frequency[:, series.subject], screening.totals.robustness.shape)
    for _ in range(c.OWN_TAIL_ROUNDS):
        totals = screening.totals
        doubted = np.flatnonzero((totals.robustness < 1).any(axis=0))
        if len(doubted) == 0:
            break
        x = fit(screening.robustness)
        kept = screening.counts.robustness
        means = kept * model.cell_means(x)
        expected, observed, squares = (
            np.add.reduceat(values, series.first, axis=1)[:, doubted] for values in (means, kept * counts, means**2)
        )
        phi = model.variation(x).phi[:, series.event[doubted]] * squares / np.maximum(expected**2, 1e-300)
        of_frailties = frailties(x[:, model.mean_size :], series.subject[doubted], series.event[doubted])
        tail = 1 - of_frailties.of_count(expected, phi=phi).chance_below(observed)

        probability = totals.probability.copy()
        is_doubted = totals.robustness[:, doubted] < 1
        probability[:, doubted] = np.fmax(probability[:, doubted], tail * is_doubted)
        weights = totals.robustness.copy()
        for event in range(layout.events):
            of_event = series.event == event
            anew = weights_from(probability[:, of_event], frequency[:, of_event], c.MOST_OUTLYING_SUBJECTS)
            weights[:, of_event] = np.maximum(weights[:, of_event], anew)
        totals = totals._replace(probability=probability, robustness=weights, slope=totals.slope * (weights < 1))
        screening = Screening(screening.counts, totals, robustness_weights(layout, screening.counts, totals))
    return screening
