"""What a user says about an analysis's report, apart from the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from paneldpd.options import GroupOptions, described

LEAST_RESAMPLES = 40  # With fewer, the limits of a 95% percentile interval lie beyond the smallest and the largest.
TOO_FEW_RESAMPLES = f"The bootstrap gives no intervals, since they need at least {LEAST_RESAMPLES} refits."


@dataclass(frozen=True)
class ReportSettings:
    """Each field is the configuration's key of that name, so the workflow passes on a new one unasked."""

    title: str
    note: str | None = None
    simulated: bool = False
    labels: Mapping[Any, Any] = field(default_factory=dict)
    groups: GroupOptions = field(default_factory=GroupOptions)  # Its fields are keys too.
    sample_size: Mapping[str, Any] | None = None
    tests: Sequence[str] = ()
    predict: str | None = None  # The path of a file of new rows.
    bubble_by: str | None = None
    zeta: float = 1
    seed: int = 0

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "ReportSettings":
        groups = GroupOptions(**{name: config[name] for name in described(GroupOptions) if name in config})
        return cls(groups=groups, **{field.name: config[field.name] for field in fields(cls) if field.name in config})
