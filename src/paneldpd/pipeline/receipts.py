"""What each finished job followed, used, read and wrote. Paths are relative to the folder that holds `results/`."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import paneldpd
from paneldpd.pipeline.fingerprints import digest, file_digest, read_whole, write_whole

CACHE = Path("results/cache")
RECEIPTS = Path("results/.receipts")  # Not in the cache, so that results are still known once that is deleted.
VERSION_FILE = Path("results/.paneldpd-version")  # Of the last job that began here.

Digests = dict[str, str | None]  # Of files, by their paths.


@dataclass(frozen=True)
class Receipt:
    recipe: dict[str, Any]
    wrote: Digests
    read: Digests = field(default_factory=dict)
    outside: Digests = field(default_factory=dict)  # The files that it read and that no rule makes.
    versions: dict[str, str] = field(default_factory=dict)
    search_path: list[str] = field(default_factory=list)  # Where its libraries were.
    user_code: Digests = field(default_factory=dict)  # The user's modules that its results rest on.
    accepted: str | None = None  # Another state, which `snakemake --touch` declared to be up to date.

    @classmethod
    def unfinished(cls, recipe: Mapping[str, Any], wrote: Digests) -> "Receipt":
        """It names the job but not its recipe, so no plan takes it for up to date."""
        return cls({key: recipe[key] for key in ("rule", "wildcards")}, wrote)

    @classmethod
    def load(cls, path: Path) -> "Receipt | None":
        """None if it is missing or damaged."""
        try:
            return cls(**read_whole(path))
        except TypeError:
            return None

    def store(self, folder: Path = Path()) -> None:
        write_whole(asdict(self), folder / receipt_path(self.recipe))

    @property
    def state(self) -> str:
        """A digest of all whose change is a reason to run the job again."""
        return digest([self.recipe, self.wrote, self.read, self.versions, self.user_code])

    @property
    def analysis(self) -> str | None:
        """The name of the analysis that the job is part of, or None for the study's jobs."""
        return self.recipe["wildcards"].get("name")

    @property
    def results(self) -> list[str]:
        """What the job wrote outside the cache."""
        return [path for path in self.wrote if not Path(path).is_relative_to(CACHE)]

    def edited_results(self, folder: Path = Path()) -> list[str]:
        """Those that are still there, but with another content."""
        return [path for path in self.results if file_digest(folder / path) not in (None, self.wrote[path])]

    def remove_results(self, but: Iterable[str] = ()) -> None:
        """A file that anyone has changed since is not ours to remove."""
        for path in set(self.results) - set(but) - set(self.edited_results()):
            Path(path).unlink(missing_ok=True)


def note_version(folder: Path = Path()) -> None:
    if read_whole(folder / VERSION_FILE) != paneldpd.__version__:
        write_whole(paneldpd.__version__, folder / VERSION_FILE)


def receipt_path(recipe: Mapping[str, Any]) -> Path:
    return RECEIPTS / recipe["rule"] / f"{digest(recipe['wildcards'])}.json"


def all_receipts(folder: Path = Path()) -> list[Receipt]:
    receipts = [Receipt.load(path) for path in sorted((folder / RECEIPTS).glob("*/[!.]*.json"))]
    return [receipt for receipt in receipts if receipt is not None]


def remove_superseded_results(finished: Receipt) -> None:
    """Remove the results that rest on an earlier content of what a job has just written.

    The run makes again those that it was asked for. Each analysis, and the study, answers for its own results only.
    """
    remaining = [receipt for receipt in all_receipts() if receipt.analysis == finished.analysis]
    superseded = [receipt for receipt in remaining if _read_another_content(receipt, finished.wrote)]
    while superseded:
        for receipt in superseded:
            receipt.remove_results()
        outdated = {path for receipt in superseded for path in receipt.wrote}
        remaining = [receipt for receipt in remaining if receipt not in superseded]
        superseded = [receipt for receipt in remaining if outdated & receipt.read.keys()]


def _read_another_content(receipt: Receipt, files: Digests) -> bool:
    return any(path in files and files[path] != recorded for path, recorded in receipt.read.items())
