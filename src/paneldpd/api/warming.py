"""Small fits that compile the engine, in parts that share little, so that they can run side by side."""

import numpy as np

from paneldpd.core.kernels.density import log_densities
from paneldpd.core.tuning.score_matching import score_matching_loss
from paneldpd.core.uncertainty.covariance import inverse
from paneldpd.design.specification import specify_schedule
from paneldpd.estimators import SCREENED
from paneldpd.options import Options

_COUNTS = np.array([[1, 2, 0, 3, 5, 2, 0, 1]])


def warm(part: str) -> None:
    """`part` is search, subjects or counts."""
    times = np.arange(3.0)
    spec = specify_schedule(4, 1, times, Options(unit="count" if part == "counts" else "subject"))
    solver = spec.solver(_COUNTS)
    x = solver.crude_start
    rows = solver.all_rows
    if part == "search":
        spec.solver_for(SCREENED, _COUNTS).fit(0.0)
        specify_schedule(4, 1, times, Options(dispersion=True)).solver(_COUNTS).fit(0.0)
        inverse(np.ones((1, 1, 1)))
        return
    solver.objective.evaluate(x, rows, 0.5)
    if part == "subjects":
        solver.objective.robustness_weights(x, rows, 0.5)
        score_matching_loss(spec.model, solver.samples, x, 0.5)
        log_densities(_COUNTS, np.zeros(_COUNTS.size), 1.0)
