"""What a run is to do, frozen when it is planned, and whether each result already stands.

A job's *recipe* holds its settings, and the digests of its code and of any file from outside. A job that ends leaves a
*receipt*: that recipe, and the digests of what it read and cached. The recipe is an input of the job's rule, and is
dated now only if the receipt does not match. So Snakemake reruns just those jobs, under any triggers and with no record
of its own. Nothing numerical is imported here.
"""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from paneldpd.pipeline.fingerprints import PRIVATE, Code, digest, file_digest, read_whole, write_whole

_VARIABLE = "PANELDPD_PLAN"
_LONG_AGO = (1e9, 1e9)


@dataclass(frozen=True)
class Plan:
    config: dict[str, Any]
    code: dict[str, str]  # For each script.
    files: dict[str, tuple[str, str | None, int]]  # For each file as it was named: its path, digest and size.

    @classmethod
    def made(cls, config: dict[str, Any], scripts: Path, files: Mapping[str, Path], most_bytes: int) -> "Plan":
        """Make it, and hand it on to the jobs that this process starts."""
        code, sizes = Code(), {name: path.stat().st_size if path.is_file() else 0 for name, path in files.items()}
        plan = cls(
            config,
            {script.stem: code.digest(script) for script in sorted(scripts.glob("*.py"))},
            {
                name: (str(path), file_digest(path) if 0 < sizes[name] <= most_bytes else None, sizes[name])
                for name, path in files.items()
            },
        )
        code.remember()
        write_whole(asdict(plan), path := PRIVATE / "plans" / f"{digest(asdict(plan))}.json")
        os.environ[_VARIABLE] = str(path.resolve())
        return plan

    @classmethod
    def inherited(cls) -> "Plan | None":
        """A cluster job reads the configuration again when it starts, and must not go by what it then finds."""
        found = read_whole(Path(os.environ[_VARIABLE])) if _VARIABLE in os.environ else None
        return cls(**found) if found else None

    def recipe(
        self, rule: str, wildcards: Mapping[str, str], params: Any, files: Mapping[str, str], decide: bool
    ) -> str:
        """The path of a job's recipe. The process that plans the run is to `decide` whether it must be followed."""
        digests = {role: self.files[name][1] for role, name in files.items()}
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
            places = {role: self.files[name][0] for role, name in files.items()}
            write_whole({"recipe": recipe, "places": places, "planned": time.time()}, path)
            if _stands(recipe):
                os.utime(path, _LONG_AGO)
        return str(path)


def receipt_path(recipe: Mapping[str, Any]) -> Path:
    return Path("results/cache/receipts", recipe["rule"], f"{digest(recipe['wildcards'])}.json")


def _stands(recipe: Mapping[str, Any]) -> bool:
    receipt = read_whole(receipt_path(recipe))
    return (
        bool(receipt)
        and digest(receipt["recipe"]) == digest(recipe)
        # An input that has been deleted is for Snakemake to judge.
        and all(file_digest(path) in (None, seen) for path, seen in receipt["read"].items())
        and all(file_digest(path, footer_only=True) == seen for path, seen in receipt["cached"].items())
    )
