"""What a user says about an analysis's report, apart from the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class ReportSettings:
    """Each field is the configuration's key of that name, so the workflow passes on a new one unasked."""

    title: str
    note: str | None = None
    simulated: bool = False
    by: str | None = None
    tests: Sequence[str] = ()
    predict: str | None = None  # The path of a file of new rows.
    bubble_by: str | None = None
    zeta: float = 1
    seed: int = 0

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "ReportSettings":
        return cls(**{field.name: config[field.name] for field in fields(cls) if field.name in config})
