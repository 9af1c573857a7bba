"""Robust, order-restricted estimation for panel count data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"
__all__ = [
    "Fit",
    "InputError",
    "Panel",
    "compare_groups",
    "first_event",
    "fit",
    "fit_many",
    "mean_curve",
    "power_sum",
    "read_panel",
    "sample_size",
]

if TYPE_CHECKING:
    from paneldpd.api.batches import fit_many
    from paneldpd.api.fitting import fit
    from paneldpd.api.power import power_sum
    from paneldpd.api.result import Fit
    from paneldpd.errors import InputError
    from paneldpd.nonparametric.curves import compare_groups, mean_curve
    from paneldpd.panel import Panel
    from paneldpd.reading.reader import read_panel
    from paneldpd.trials.first_event import first_event
    from paneldpd.trials.sample_size import sample_size

_MODULES = {
    "Fit": "api.result",
    "InputError": "errors",
    "Panel": "panel",
    "compare_groups": "nonparametric.curves",
    "mean_curve": "nonparametric.curves",
    "fit": "api.fitting",
    "fit_many": "api.batches",
    "power_sum": "api.power",
    "read_panel": "reading.reader",
    "first_event": "trials.first_event",
    "sample_size": "trials.sample_size",
}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `--help`, and jobs that fit nothing, do not wait for the engine.
    if name not in _MODULES:
        raise AttributeError(f"module 'paneldpd' has no attribute {name!r}")
    return getattr(import_module(f"paneldpd.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
