"""What made a report, gathered from the receipts of every job that it rests on."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import paneldpd
from paneldpd.pipeline.jobs import Job
from paneldpd.pipeline.receipts import Receipt, all_receipts

_MADE_DATA = Path("results/data")


def provenance(job: Job, config: Mapping[str, Any]) -> dict[str, Any]:
    """The content of `provenance.json`. It has no date, so the same run gives the same file."""
    receipts = [job.receipt(), *_earlier_steps(job.digests)]
    versions = _used_versions(receipts)
    del versions["paneldpd"]
    return {
        "paneldpd": {"version": paneldpd.__version__, **job.revision},
        "data": _data_files(receipts),
        "seed": config["seed"],
        "settings": config,
        "libraries": versions,
    }


def software_of(record: Mapping[str, Any]) -> dict[str, str]:
    """The versions that a page names, from what `provenance` gave."""
    return {"paneldpd": record["paneldpd"]["version"], **record["libraries"]}


def _earlier_steps(paths: Iterable[str]) -> list[Receipt]:
    """The receipts of the jobs that wrote these files, and of all that those jobs rest on."""
    pending = set(paths)
    found = []
    remaining = all_receipts()
    while pending:
        makers = [receipt for receipt in remaining if pending & receipt.wrote.keys()]
        remaining = [receipt for receipt in remaining if receipt not in makers]
        found += makers
        pending = {path for receipt in makers for path in receipt.read}
    return found


def _used_versions(receipts: Sequence[Receipt]) -> dict[str, str]:
    """If a library was upgraded during a run, or differs between nodes, all its versions are named."""
    found = defaultdict(set)
    for receipt in receipts:
        for name, version in receipt.versions.items():
            found[name].add(version)
    return {name: " and ".join(sorted(versions)) for name, versions in found.items()}


def _data_files(receipts: Sequence[Receipt]) -> list[dict[str, str | None]]:
    """The files that came from outside the workflow, and the panels that it made."""
    written = {path for receipt in receipts for path in receipt.wrote}
    files = set()
    for receipt in receipts:
        for path, sha256 in (receipt.outside | receipt.user_code | receipt.read).items():
            if path not in written or Path(path).is_relative_to(_MADE_DATA):
                files.add((Path(path).name, sha256))
    return [{"file": name, "sha256": sha256} for name, sha256 in sorted(files, key=str)]
