"""What a run is to do, frozen when it is planned, and whether each result is already up to date.

A job's *recipe* holds its settings, and the digests of its code and of any file from outside. A job that ends leaves a
*receipt*: that recipe, its libraries' versions, and the digests of what it read and wrote. The recipe is a new file
among the job's inputs, which the rule marks `ancient` as long as the receipt holds. So Snakemake reruns the other jobs,
under any triggers and without its metadata. Nothing numerical is imported here.
"""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from paneldpd import limits, software
from paneldpd.pipeline.fingerprints import PRIVATE, Code, digest, file_digest, read_whole, write_whole
from paneldpd.pipeline.receipts import Digests, Receipt, receipt_path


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
        self,
        rule: str,
        *,
        wildcards: Mapping[str, str],
        script: str,
        inputs: Sequence[str],
        params: Sequence[Any],
        files: Mapping[str, str],
    ) -> "Recipe":
        """`files` names those from outside, by their roles."""
        contents = {
            "rule": rule,
            "wildcards": wildcards,
            "code": self.code[script],
            "conda": self.conda,
            "inputs": digest([path.removeprefix(self.prefix) for path in inputs]),
            "params": params,
            "files": {role: self.files[name]["digest"] for role, name in files.items()},
        }
        return Recipe(self, contents, places={role: self.files[name]["path"] for role, name in files.items()})


@dataclass(frozen=True)
class Recipe:
    """One job's part of the plan."""

    plan: Plan
    contents: dict[str, Any]
    places: dict[str, str]  # Where the files from outside are. A move is no reason to rerun.

    @property
    def path(self) -> Path:
        """A folder each. Snakemake lists a folder once, and takes a file that is written to it later for missing."""
        return PRIVATE / "recipes" / self.contents["rule"] / digest(self.contents) / "recipe.json"

    @property
    def _folder(self) -> Path:
        return Path(self.plan.prefix)

    def write(self, **of_this_run: Any) -> None:
        contents = {
            "recipe": self.contents,
            "prefix": self.plan.prefix,
            "places": self.places,
            "revision": self.plan.revision,
            "planned": time.time(),  # Snakemake overlooks a new date on content that it has seen.
        }
        write_whole(contents | of_this_run, self._folder / self.path)

    def is_up_to_date(self) -> bool:
        """Whether a job has followed this recipe, and its libraries and all that it read and wrote are unchanged."""
        receipt = self._receipt()
        return receipt is not None and self._present_state(receipt) in (receipt.state, receipt.accepted)

    def accept_results(self) -> None:
        """Take them for up to date until anything else changes. The receipt goes on saying what really made them."""
        receipt = self._receipt() or Receipt.unfinished(self.contents, wrote={})
        replace(receipt, accepted=self._present_state(receipt)).store(self._folder)

    def undeclared_files(self, outputs: Iterable[str]) -> list[Path]:
        """What the job last wrote beside its rule's `outputs`, and nobody has changed since."""
        receipt = self._receipt()
        if receipt is None:
            return []
        paths = {self._folder / path for path in receipt.wrote.keys() - receipt.edited_results(self._folder)}
        return sorted(path for path in paths - set(map(Path, outputs)) if path.exists())

    def _receipt(self) -> Receipt | None:
        return Receipt.load(self._folder / receipt_path(self.contents))

    def _present_state(self, receipt: Receipt) -> str:
        """The state of the receipt, if it were written of this recipe, and the files and libraries as they are now."""

        def present(files: Digests) -> Digests:
            return {path: file_digest(self._folder / path) for path in files}

        names = receipt.versions.keys() - {"paneldpd"}  # The code's digest covers that.
        if self.plan.conda:
            versions = {name: software.version_in(receipt.search_path, name) for name in names - {"Python"}}
        else:
            versions = software.current_versions(names)
        # An input that has been deleted is for Snakemake to judge.
        read = {path: content or receipt.read[path] for path, content in present(receipt.read).items()}
        return replace(
            receipt,
            recipe=self.contents,
            read=read,
            wrote=present(receipt.wrote),
            user_code=present(receipt.user_code),
            versions=receipt.versions | versions,
        ).state


def _plan_variable(prefix: str) -> str:
    """A Snakefile may hold this workflow several times, as modules with different prefixes."""
    return f"PANELDPD_PLAN_{digest(prefix)}"


def _describe_file(path: Path) -> dict[str, Any]:
    """A file that is missing, empty or too large has no digest. The job that reads it reports that."""
    size = path.stat().st_size if path.is_file() else 0
    is_readable = 0 < size <= limits.FILE_BYTES
    return {"path": str(path), "digest": file_digest(path) if is_readable else None, "size": size}
