"""A study's settings, as cells and methods. The Snakefile loads this, so nothing numerical is imported here."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

Settings = dict[str, Any]
Method = str | Settings  # "file.py:function", or options of `fit`.

SUBJECTS = 100
# With any of these, subjects' intervals differ from one data set to the next.
OWN_SCHEDULE = ("visit_jitter", "missed_visits", "dropout", "a[death]")


class Cell(NamedTuple):
    """One combination of the varied settings."""

    levels: Settings  # As the tables name it.
    settings: Settings  # All that its data are drawn from.


@dataclass(frozen=True)
class Study:
    name: str
    config: Mapping[str, Any]

    @property
    def title(self) -> str:
        return self.config.get("title", self.name)

    @property
    def generator(self) -> str | None:
        return self.config.get("generator")

    @property
    def methods(self) -> dict[str, Method]:
        return self.config["methods"]

    @property
    def replicates(self) -> int:
        return self.config["replicates"]

    @property
    def varied(self) -> dict[str, Any]:
        """For each setting a list of levels, or a mapping from labels to the settings that go together."""
        return self.config.get("vary", {})

    @property
    def fixed(self) -> Settings:
        """The settings that all cells share."""
        shared = self.cells[0].settings.items()
        return {key: value for key, value in shared if all(cell.settings.get(key) == value for cell in self.cells)}

    @cached_property
    def cells(self) -> list[Cell]:
        cells = []
        for combination in product(*self.varied.values()):
            levels = dict(zip(self.varied, combination, strict=True))
            settings = dict(self.config.get("data", {}))
            for name, level in levels.items():
                is_label = isinstance(self.varied[name], Mapping)
                settings |= self.varied[name][level] if is_label else {name: level}
            cells.append(Cell(levels, settings))
        return cells

    @property
    def functions(self) -> dict[str, str]:
        """Each "file.py:function", with the key that names it."""
        keys = {method: f"methods.{name}" for name, method in self.methods.items() if isinstance(method, str)}
        if self.generator:
            return keys | {self.generator: "generator"}
        kinds = [cell.settings.get("contamination") for cell in self.cells]
        return keys | {str(kind): "data.contamination" for kind in kinds if is_function(kind)}

    @property
    def files(self) -> list[str]:
        return sorted({function.rpartition(":")[0] for function in self.functions})


def studies_of(config: Mapping[str, Any]) -> dict[str, Study]:
    return {name: Study(name, settings) for name, settings in config.get("studies", {}).items()}


def is_function(value: object) -> bool:
    return isinstance(value, str) and ".py:" in value
