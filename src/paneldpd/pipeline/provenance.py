"""What made a report, gathered from the receipts of every job that it rests on."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import paneldpd
from paneldpd.pipeline.receipts import Receipt

_MADE_DATA = Path("results/data")


def provenance(receipts: Sequence[Receipt], config: Mapping[str, Any], revision: Mapping[str, Any]) -> dict[str, Any]:
    """The content of `provenance.json`. It has no date, so the same run gives the same file."""
    versions = _used_versions(receipts)
    del versions["paneldpd"]
    return {
        "paneldpd": {"version": paneldpd.__version__, **revision},
        "data": _data_files(receipts),
        "seed": config["seed"],
        "settings": config,
        "libraries": versions,
    }


def software_of(record: Mapping[str, Any]) -> dict[str, str]:
    """The versions that a page names, from what `provenance` gave."""
    return {"paneldpd": record["paneldpd"]["version"], **record["libraries"]}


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
