"""What a run may write over is first copied to `results/earlier/`: another version's results, and edited ones."""

import re
import shutil
from itertools import count
from pathlib import Path

import paneldpd
from paneldpd.pipeline.fingerprints import file_digest, read_whole
from paneldpd.pipeline.receipts import CACHE, VERSION_FILE, Receipt, all_receipts, note_version, receipt_path

_RECEIPTS_OF_0_2 = CACHE / "receipts"
_PARTS = (
    "report.html",
    "config.yaml",
    "provenance.json",
    "analyses",
    "paper",
    "simulation",
    "studies",
    "data",
    "sample_size",
)


def keep_earlier_results(folder: Path) -> str | None:
    """If another version last ran in the folder, copy its results, and return a notice that says where to."""
    version = _last_version(folder)
    if version is None:
        return None
    parts = [folder / "results" / name for name in _PARTS if (folder / "results" / name).exists()]
    notice = None
    if parts:
        copy = _copy(parts, _unused(folder / "results/earlier" / version))
        notice = (
            f"The results of paneldpd {version} are kept in {copy}. This version replaces those that it is asked for."
        )
    _adopt_predictions(folder)
    note_version(folder)
    return notice


def keep_edited_results(folder: Path) -> list[str]:
    """Copy each file among the results that is not as a job wrote it, and return a notice for each new copy."""
    results = folder / "results"
    written = {folder / name: receipt.wrote[name] for receipt in all_receipts(folder) for name in receipt.results}
    present = [path for part in _PARTS for path in (results / part, *results.glob(f"{part}/**/[!.]*"))]
    notices = []
    for path in sorted({*written, *present}):
        digest = file_digest(path)
        copy = results / "earlier/edited" / str(digest)[:8] / path.relative_to(results)
        if digest not in (None, written.get(path)) and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, copy)
            fate = "was edited or damaged, and may be made again" if path in written else "is not a job's own result"
            notices.append(f"{path} {fate}. A copy is kept as {copy}.")
    return notices


def _last_version(folder: Path) -> str | None:
    """None if it is this one, or if none has run here."""
    noted = read_whole(folder / VERSION_FILE)
    if noted is not None:
        return None if noted == paneldpd.__version__ else re.sub(r"[^\w.+-]", "_", str(noted))

    # Versions 0.1.0 and 0.2.0 name themselves on their pages only.
    for page in [*folder.glob("results/report.html"), *sorted(folder.glob("results/analyses/*/report.html"))]:
        named = re.search(rb"\bpaneldpd (\d+\.\d+\.\d+),", page.read_bytes())
        if named:
            return named[1].decode()
    if any((folder / CACHE).glob("analyses/*/tuning.json")) or any((folder / CACHE).glob("simulation/*.parquet")):
        return "0.2.0" if (folder / _RECEIPTS_OF_0_2).exists() else "0.1.0"
    return None


def _unused(path: Path) -> Path:
    candidates = (path.with_name(f"{path.name}-{number}") for number in count(2))
    if not path.exists():
        return path
    return next(candidate for candidate in candidates if not candidate.exists())


def _copy(parts: list[Path], target: Path) -> Path:
    """The copy gets its name only once it is whole."""
    scratch = target.with_name(f".partial-{target.name}")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    for part in parts:
        if part.is_dir():
            shutil.copytree(part, scratch / part.name, symlinks=True)
        else:
            shutil.copy2(part, scratch)
    return scratch.rename(target)


def _adopt_predictions(folder: Path) -> None:
    """Version 0.2.0 predicted in a rule of its own. The rule that does so now must know the file, to remove it."""
    for old_receipt in (folder / _RECEIPTS_OF_0_2).glob("predict_rows/*.json"):
        contents = read_whole(old_receipt)
        if contents:
            recipe = {"rule": "diagnose", "wildcards": contents["recipe"]["wildcards"]}
            path = f"results/analyses/{recipe['wildcards']['name']}/predictions.csv"
            if Receipt.load(folder / receipt_path(recipe)) is None:
                Receipt(recipe, wrote={path: file_digest(folder / path)}).store(folder)
        old_receipt.unlink()
