"""What every workflow script does before and after its work."""

import gc
import json
import os
import resource
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd

from paneldpd import software
from paneldpd.errors import InputError
from paneldpd.files import recorded_writes
from paneldpd.pipeline.fingerprints import PACKAGE, Code, digest, file_digest, local_digests
from paneldpd.pipeline.provenance import provenance
from paneldpd.pipeline.receipts import CACHE, Digests, Receipt, earlier_steps, receipt_path, remove_superseded_results
from paneldpd.pipeline.storage import read_frame, read_json, stored_about, write_frame, write_json
from paneldpd.pipeline.upgrades import note_version

Item = dict[str, Any]  # A cached table's `path` and `key`, and what it is about.
_CHANGED = "has changed since this run was planned, so the job stopped. Run the same command again."


class Job:
    """The files that Snakemake names, and the frozen settings of the recipe among them.

    It works in the folder that holds `results/`, so no script needs to know of a module's prefix.
    """

    def __init__(self, files: dict[str, Any]) -> None:
        planned = read_json(files["input"]["recipe"])
        prefix = planned["prefix"]
        self.recipe = planned["recipe"]
        self.params = SimpleNamespace(**self.recipe["params"])
        self.wildcards = SimpleNamespace(**self.recipe["wildcards"])
        self.input = _seen_from(prefix, files["input"])
        self.output = _seen_from(prefix, files["output"])
        self.outside = _seen_from(prefix, planned["places"])  # The paths of files that no rule makes.
        self.items: list[Item] = []
        self.digests: Digests = {}  # Of the input files, as the job found them.
        self._written: set[str] = set()
        self._results: Digests = {}  # Those of them outside the cache, as they were written.
        self._edited: list[str] = []  # Results of the job's last run that someone has changed.
        self._revision = planned["revision"]
        self._script = Path(sys.argv[0]).absolute()
        os.chdir(Path(prefix))
        self._code = Code()
        self._imported = _imported_user_code()
        self.user_code = dict(self._imported)  # Of the user's modules that the results rest on.

    def cached(self, path: str, basis: Any, make: Callable[[], pd.DataFrame], **about: Any) -> Item:
        """See to it that `path` holds what `make` gives, where that depends only on the software and on `basis`."""
        item = self.item(path, basis, **about)
        if is_stale(item):
            write_item(item, make())
        return item

    def item(self, path: str, basis: Any, **about: Any) -> Item:
        """Promise a cached table, which the job must write if it is stale."""
        libraries = software.current_versions(["Python", *software.NUMERICAL])
        code = [self.recipe["code"], *self._imported.values()]
        key = digest([code, libraries, Path(path).name, basis, about])
        item = {"path": path, "key": key, **about}
        self.items.append(item)
        return item

    def list_items(self) -> None:
        """The one output of a job that fills the cache. Snakemake would delete the items, if they were outputs."""
        write_json(self.items, self.output.listing)

    def provenance(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """What made this job's results and all that they rest on. `config` has the settings to record."""
        return provenance([self._receipt(), *earlier_steps(self.digests)], config, self._revision)

    def begin(self) -> None:
        """Check that the plan still holds, clear what the last run of this job left, and note what is to be read."""
        self._check_outside_files()
        if self._code.digest(self._script) != self.recipe["code"]:
            raise InputError(f"The code {_CHANGED}")
        note_version()
        self._withdraw_receipt()
        inputs = {role: paths for role, paths in vars(self.input).items() if role not in ("recipe", "engine")}
        self.digests = {path: file_digest(path) for path in _flattened(inputs)}

    def note_write(self, path: Path) -> None:
        """An unfinished job has a receipt too, so that the next run can clear its results even after a kill."""
        self._written.add(str(path))
        if not path.is_relative_to(CACHE):
            self._results[str(path)] = file_digest(path)
            self._unfinished_receipt().store()

    def finish(self) -> None:
        """Check that the job followed its recipe, and write its receipt."""
        self._check_outside_files()
        unknown = _loaded_files() - self._code.files(self._script)
        assert not unknown, f"The recipe does not know this code. Import it from the module that defines it: {unknown}"
        self._note_late_imports()
        receipt = self._receipt()
        for path in sorted(set(self._edited) - receipt.wrote.keys()):
            warnings.warn(f"{path} comes from earlier settings. It was edited, so it was not removed.", stacklevel=1)
        remove_superseded_results(receipt)
        receipt.store()

    def abandon(self) -> None:
        """Snakemake clears the outputs of a job that failed, but does not know of the other files that it wrote."""
        self._unfinished_receipt().remove_results(but=_flattened(vars(self.output)))

    def _note_late_imports(self) -> None:
        late = {path: content for path, content in _imported_user_code().items() if path not in self._imported}
        self.user_code |= late
        if late and self.items:
            advice = "Import it at the top of the script, or cached tables will outlast an edit to it."
            warnings.warn(f"{next(iter(late))} was imported after the job began. {advice}", stacklevel=1)

    def _unfinished_receipt(self) -> Receipt:
        """It names the job but not its recipe, so no plan takes it for up to date."""
        return Receipt({key: self.recipe[key] for key in ("rule", "wildcards")}, self._results)

    def _withdraw_receipt(self) -> None:
        last = Receipt.load(receipt_path(self.recipe))
        if last is not None:
            outputs = _flattened(vars(self.output))
            self._edited = last.edited_results()
            last.remove_results(but=outputs)
            for path in last.wrote.keys() & set(outputs):
                if file_digest(path) != last.wrote[path]:  # Snakemake kept it for the job to update, but it is damaged.
                    Path(path).unlink(missing_ok=True)
        receipt_path(self.recipe).unlink(missing_ok=True)

    def _receipt(self) -> Receipt:
        paths = {*_flattened(vars(self.output)), *self._written, *(item["path"] for item in self.items)}
        return Receipt(
            recipe=self.recipe,
            wrote={path: file_digest(path) for path in sorted(paths)},
            read=self.digests,
            outside={getattr(self.outside, role): sha256 for role, sha256 in self.recipe["files"].items()},
            versions=software.installed_versions(),
            search_path=sys.path,
            user_code=self.user_code,
        )

    def _check_outside_files(self) -> None:
        for role, planned_digest in self.recipe["files"].items():
            path = getattr(self.outside, role)
            if planned_digest is not None and file_digest(path) != planned_digest:
                raise InputError(f"{path} {_CHANGED}")


def _seen_from(prefix: str, files: Mapping[str, Any]) -> SimpleNamespace:
    """Each role's path or paths, as they are reached from the folder `prefix`."""

    def moved(path: str) -> str:
        if path.startswith(prefix):
            return path.removeprefix(prefix)
        return str(Path(path).absolute())

    roles = {role: moved(paths) if isinstance(paths, str) else list(map(moved, paths)) for role, paths in files.items()}
    return SimpleNamespace(**roles)


def _flattened(files: Mapping[str, Any]) -> list[str]:
    """Each role has one path or a list of them."""
    found = []
    for paths in files.values():
        if isinstance(paths, str):
            found.append(paths)
        else:
            found.extend(paths)
    return found


def _loaded_files() -> set[Path]:
    """The package's modules that this process has imported."""
    modules = sys.modules.copy()
    return {Path(str(module.__file__)) for name, module in modules.items() if name.startswith(PACKAGE.name)}


def _imported_user_code() -> Digests:
    """The script is left out, since the recipe has its code. So is a site's start-up file."""
    skipped = ("__main__", "__mp_main__", "sitecustomize", "usercustomize")
    return local_digests(module for name, module in sorted(sys.modules.items()) if name not in skipped)


def listed(paths: Iterable[str]) -> list[Item]:
    """The items in files that `Job.list_items` wrote."""
    return [item for path in paths for item in read_json(path)]


def is_stale(item: Item) -> bool:
    """Whether the item's file is missing or damaged, or was made by other software or from another basis."""
    return bool(stored_about(item["path"]).get("key") != item["key"])


def write_item(item: Item, frame: pd.DataFrame) -> None:
    write_frame(frame, **item)


def read_item(item: Item) -> pd.DataFrame:
    frame = read_frame(item["path"])
    if frame.attrs.get("key") != item["key"]:
        raise InputError(f"{item['path']} {_CHANGED}")
    return frame


def read_items(items: Iterable[Item]) -> pd.DataFrame:
    return pd.concat(map(read_item, items), ignore_index=True)


@contextmanager
def current_job() -> Iterator[Job]:
    """Give the job, keep its log and receipt, and end on bad input with its message alone."""
    gc.freeze()  # The libraries are loaded. Searching them for garbage would cost a short job a fifth of its time.
    gc.enable()
    log_path = Path(sys.argv[1]).absolute()
    job = Job(files=json.load(sys.stdin))  # They may be too many for an argument.
    began = time.perf_counter()
    with (
        log_path.open("w", encoding="utf-8") as log,
        warnings.catch_warnings(record=True) as caught,
        recorded_writes(job.note_write),
    ):
        print(job.recipe["rule"], job.recipe["wildcards"], file=log, flush=True)
        try:
            job.begin()
            yield job
            job.finish()
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            print(f"Error: {error}", file=log)
            job.abandon()
            sys.exit(1)
        except KeyboardInterrupt:
            job.abandon()
            sys.exit(130)
        except Exception:
            traceback.print_exc(file=log)
            job.abandon()
            raise
        finally:
            for warning in caught:
                for stream in (sys.stderr, log):
                    print(f"Warning: {warning.message}", file=stream)
        seconds = time.perf_counter() - began
        threads = os.environ.get("OMP_NUM_THREADS", "any number of")
        print(f"Finished in {seconds:.2f} s and {_peak_mebibytes():.0f} MiB, allowed {threads} threads", file=log)
    sys.stderr.flush()
    os._exit(0)  # Every file is closed. Unloading the libraries would only cost time.


def _peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "darwin":  # macOS counts bytes, and Linux kibibytes.
        return peak / 2**20
    return peak / 2**10


def numbers(span: str) -> range:
    """The replicates or samples in a batch's name, such as 1-1000."""
    first, last = span.split("-")
    return range(int(first), int(last) + 1)
