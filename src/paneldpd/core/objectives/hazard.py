"""The hazard of death in a joint model, h(t)·exp(x·β) with a power law's h, as two Poisson terms for each subject.

One has no events in the time alive. The other holds any death, in a last instant. Their coordinates are a power
law's two, and then the effects of the standardised covariates.
"""

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.baselines import Curvature, PowerLaw
from paneldpd.core.model.layout import Traits

_INSTANT = 1e-10  # As a share of the time since the origin.


class Hazard:
    def __init__(self, traits: Traits) -> None:
        assert traits.endings is not None
        entry, exit, died = traits.endings.T
        just_before = exit * (1 - _INSTANT)
        self.traits = traits
        self.died = died
        self.counts = np.column_stack([np.zeros_like(died), died])
        self.log_instants = died * np.log(exit - just_before)  # They turn the chance of a death into its density.
        self._baseline = PowerLaw(np.column_stack([entry, just_before]).ravel(), exit.repeat(2))
        self.start = np.log(died.sum() / (exit - entry).sum() * np.ptp(self._baseline.window))

    def log_means(self, coordinates: Array) -> tuple[Array, Array, Curvature]:
        """(B, subjects, 2), their gradients, and the power law's curvature for derivatives (B, 1, 2·subjects)."""
        columns = self.traits.standardised(self.traits.values)
        log_baseline, slopes, curvature = self._baseline.log_means(coordinates[:, None, :2])
        shape = (len(coordinates), len(columns), 2)
        log_means = log_baseline.reshape(shape) + (coordinates[:, None, 2:] * columns).sum(axis=2, keepdims=True)
        of_effects = np.broadcast_to(columns[:, None], (*shape, columns.shape[1]))
        return log_means, np.concatenate([slopes.reshape(*shape, 2), of_effects], axis=3), curvature

    def reported(self, coordinates: Array) -> Array:
        """a, b and the log hazard ratios, in the data's units."""
        effects, at_zero = self.traits.in_own_units(coordinates[..., 2:])
        power_law = self._baseline.reported(coordinates[..., None, :2], np.exp(at_zero))[..., 0, :]
        return np.concatenate([power_law, effects], axis=-1)
