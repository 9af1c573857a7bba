"""What a run is to do, frozen when it is planned, and whether each result is already up to date.

A job's *recipe* holds its settings, and the digests of its code and of any file from outside. A job that ends leaves a
*receipt*: that recipe, and the digests of what it read and cached. The recipe is an input of the job's rule, and is
dated now only if the receipt does not match. So Snakemake reruns just those jobs, under any triggers and without its
metadata. Nothing numerical is imported here.
"""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from paneldpd.pipeline.fingerprints import PRIVATE, Code, digest, file_digest, read_whole, write_whole

_PLAN_VARIABLE = "PANELDPD_PLAN"
_LONG_AGO = (1e9, 1e9)  # Times of access and modification, in 2001.


@dataclass(frozen=True)
class Plan:
    config: dict[str, Any]
    code: dict[str, str]  # For each script.
    files: dict[str, tuple[str, str | None, int]]  # For each file as it was named: its path, digest and size.

    @classmethod
    def made(cls, config: dict[str, Any], scripts: Path, files: Mapping[str, Path], most_bytes: int) -> "Plan":
        """Make it, and hand it on to the jobs that this process starts."""
        code = Code()
        plan = cls(
            config=config,
            code={script.stem: code.digest(script) for script in sorted(scripts.glob("*.py"))},
            files={name: _describe_file(path, most_bytes) for name, path in files.items()},
        )
        code.remember()
        contents = asdict(plan)
        plan_path = PRIVATE / "plans" / f"{digest(contents)}.json"
        write_whole(contents, plan_path)
        os.environ[_PLAN_VARIABLE] = str(plan_path.resolve())
        return plan

    @classmethod
    def inherited(cls) -> "Plan | None":
        """A cluster job reads the configuration again when it starts, and must not go by what it then finds."""
        if _PLAN_VARIABLE not in os.environ:
            return None
        contents = read_whole(Path(os.environ[_PLAN_VARIABLE]))
        if not contents:
            return None
        return cls(**contents)

    def recipe(
        self, rule: str, wildcards: Mapping[str, str], params: Any, files: Mapping[str, str], decide: bool
    ) -> str:
        """The path of a job's recipe. The process that plans the run is to `decide` whether it must be followed."""
        places = {}
        digests = {}
        for role, name in files.items():
            place, content_digest, _ = self.files[name]
            places[role] = place
            digests[role] = content_digest
        recipe = {
            "rule": rule,
            "wildcards": dict(wildcards),
            "code": self.code[rule],
            "params": params,
            "files": digests,
        }
        path = PRIVATE / "recipes" / rule / f"{digest(recipe)}.json"
        if decide:
            # Snakemake overlooks a new date on a file whose content it has seen, so the time goes in too.
            write_whole({"recipe": recipe, "places": places, "planned": time.time()}, path)
            if _is_up_to_date(recipe):
                os.utime(path, _LONG_AGO)
        return str(path)


def _describe_file(path: Path, most_bytes: int) -> tuple[str, str | None, int]:
    """A file that is missing, empty or too large has no digest. The job that reads it reports that."""
    size = path.stat().st_size if path.is_file() else 0
    if 0 < size <= most_bytes:
        return str(path), file_digest(path), size
    return str(path), None, size


def receipt_path(recipe: Mapping[str, Any]) -> Path:
    return Path("results/cache/receipts", recipe["rule"], f"{digest(recipe['wildcards'])}.json")


def _is_up_to_date(recipe: Mapping[str, Any]) -> bool:
    """Whether a job has followed this recipe, and all that it read and cached is unchanged."""
    receipt = read_whole(receipt_path(recipe))
    if not receipt or digest(receipt["recipe"]) != digest(recipe):
        return False
    for path, recorded in receipt["read"].items():
        current = file_digest(path)
        if current is not None and current != recorded:  # An input that has been deleted is for Snakemake to judge.
            return False
    return all(file_digest(path, footer_only=True) == recorded for path, recorded in receipt["cached"].items())
