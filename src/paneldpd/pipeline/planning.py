"""What a run is to do, frozen when it is planned, and whether each result is already up to date.

A job's *recipe* holds its settings, and the digests of its code and of any file from outside. A job that ends leaves a
*receipt*: that recipe, its libraries' versions, and the digests of what it read and wrote. The recipe is an input of
the job's rule, and is dated now only if the receipt no longer holds. So Snakemake reruns just those jobs, under any
triggers and without its metadata. Nothing numerical is imported here.
"""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from paneldpd import limits, software
from paneldpd.pipeline.fingerprints import PRIVATE, Code, digest, file_digest, read_whole, write_whole
from paneldpd.pipeline.receipts import Receipt, receipt_path

_LONG_AGO = (1e9, 1e9)  # Times of access and modification, in 2001.


@dataclass(frozen=True)
class Plan:
    prefix: str  # What a module's `prefix` puts before every path, or nothing.
    config: dict[str, Any]
    code: dict[str, str]  # For each script.
    files: dict[str, dict[str, Any]]  # For each file as it was named: its `path`, `digest` and `size`.
    conda: str | None  # The digest of the environment's file, if jobs run in it.
    revision: dict[str, Any]

    @classmethod
    def made(
        cls, config: dict[str, Any], *, prefix: str, scripts: Path, files: Mapping[str, Path], conda: Path | None
    ) -> "Plan":
        """Make it, and hand it on to the jobs that this process starts."""
        code = Code(Path(prefix))
        plan = cls(
            prefix=prefix,
            config=config,
            code={script.stem: code.digest(script) for script in sorted(scripts.glob("*.py"))},
            files={name: _describe_file(path) for name, path in files.items()},
            conda=file_digest(conda) if conda else None,
            revision=software.source_revision(),
        )
        code.remember()
        contents = asdict(plan)
        plan_path = prefix / PRIVATE / "plans" / f"{digest(contents)}.json"
        write_whole(contents, plan_path)
        os.environ[_plan_variable(prefix)] = str(plan_path.resolve())
        return plan

    @classmethod
    def inherited(cls, prefix: str) -> "Plan | None":
        """A cluster job reads the configuration again when it starts, and must not go by what it then finds."""
        if _plan_variable(prefix) not in os.environ:
            return None
        contents = read_whole(Path(os.environ[_plan_variable(prefix)]))
        if not contents:
            return None
        return cls(**contents)

    def recipe(
        self, rule: str, wildcards: Mapping[str, str], params: Any, files: Mapping[str, str], decide: bool
    ) -> str:
        """The path of a job's recipe. The process that plans the run is to `decide` whether it must be followed."""
        recipe = {
            "rule": rule,
            "wildcards": dict(wildcards),
            "code": self.code[rule],
            "conda": self.conda,
            "params": params,
            "files": {role: self.files[name]["digest"] for role, name in files.items()},
        }
        # A folder each. Snakemake lists a folder once, and takes a file that is written to it later for missing.
        path = PRIVATE / "recipes" / rule / digest(recipe) / "recipe.json"
        if decide:
            # None of the rest is a reason to rerun. Snakemake overlooks a new date on content that it has seen.
            contents = {
                "recipe": recipe,
                "prefix": self.prefix,
                "places": {role: self.files[name]["path"] for role, name in files.items()},
                "revision": self.revision,
                "planned": time.time(),
            }
            write_whole(contents, self.prefix / path)
            if self._is_up_to_date(recipe):
                os.utime(self.prefix / path, _LONG_AGO)
        return str(path)  # Snakemake adds the prefix.

    def _is_up_to_date(self, recipe: Mapping[str, Any]) -> bool:
        """Whether a job has followed this recipe, and its libraries and all that it read and wrote are unchanged."""
        receipt = Receipt.load(self.prefix / receipt_path(recipe))
        if receipt is None or digest(receipt.recipe) != digest(recipe) or not self._has_same_libraries(receipt):
            return False
        for path, recorded in receipt.read.items():
            current = file_digest(Path(self.prefix, path))
            if current is not None and current != recorded:  # An input that has been deleted is for Snakemake to judge.
                return False
        files = receipt.wrote | receipt.user_code
        return all(file_digest(Path(self.prefix, path)) == recorded for path, recorded in files.items())

    def _has_same_libraries(self, receipt: Receipt) -> bool:
        names = receipt.versions.keys() - {"paneldpd"}  # The code's digest covers that.
        if self.conda:
            current = {name: software.version_in(receipt.search_path, name) for name in names - {"Python"}}
        else:
            current = software.current_versions(names)
        return current.items() <= receipt.versions.items()


def _plan_variable(prefix: str) -> str:
    """A Snakefile may hold this workflow several times, as modules with different prefixes."""
    return f"PANELDPD_PLAN_{digest(prefix)}"


def _describe_file(path: Path) -> dict[str, Any]:
    """A file that is missing, empty or too large has no digest. The job that reads it reports that."""
    size = path.stat().st_size if path.is_file() else 0
    is_readable = 0 < size <= limits.FILE_BYTES
    return {"path": str(path), "digest": file_digest(path) if is_readable else None, "size": size}
