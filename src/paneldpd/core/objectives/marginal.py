"""Ghosh and Lin's (2002) regression for the marginal mean, with death as a competing risk.

It is the Poisson estimating equation, Σ_c (n_c − μ_c)·∇log μ_c = 0, over the observed cells and those after each death.
The latter hold no events, and have the weights of `model.after_death` as their exposure. So the estimate is that of
`Likelihood` with no frailty. The scores also allow for the weights being estimated.
"""

from paneldpd.core.arrays import Array
from paneldpd.core.objectives.interface import Evaluation
from paneldpd.core.objectives.likelihood import Likelihood


class GhoshLin(Likelihood):
    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        evaluation, scores = super().scores(x, rows, gamma)
        model = self.model
        layout = model.layout
        assert layout.after_death is not None
        means = model.cell_means(x) * self.robustness_weights(x, rows, gamma)
        if layout.weights is not None:
            means = means * layout.to_cells(layout.weights)

        for placed in layout.after_death.groups:
            slopes = model.slopes(x, layout.design_cell[placed.cells])
            contributions = slopes * means[:, None, placed.cells]
            influence = placed.group.influence(contributions.reshape(-1, len(placed.cells)))
            block = slice(placed.event * model.block_size, (placed.event + 1) * model.block_size)
            scores[:, placed.subjects, block] += influence.reshape(len(x), model.block_size, -1).mT
        return evaluation, scores
