"""What every workflow script does before and after its work."""

import gc
import os
import resource
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import pandas as pd

from paneldpd import software
from paneldpd.errors import InputError, plural
from paneldpd.files import recorded_writes
from paneldpd.pipeline.fingerprints import PACKAGE, Code, digest, file_digest, local_digests
from paneldpd.pipeline.receipts import CACHE, Digests, Receipt, note_version, receipt_path, remove_superseded_results
from paneldpd.pipeline.storage import read_frame, read_json, stored_about, write_frame, write_json

Item = dict[str, Any]  # A cached table's `path` and `key`, and what it is about.
Step = TypeVar("Step")
_FIRST_NEWS = 2  # Seconds until a job shows its progress, and between the lines that follow.
_LATER_NEWS = 10
_CHANGED = "has changed since this run was planned, so the job stopped. Run the same command again."


class Job:
    """What Snakemake tells a script, with the cache and the receipt that keep its results fresh.

    It works in the folder that holds `results/`, so no script needs to know of a module's prefix.
    """

    def __init__(self, snakemake: Any, script: Path) -> None:
        self._planned = read_json(snakemake.input.recipe)
        prefix = self._planned["prefix"]
        self.recipe = self._planned["recipe"]
        self.revision = self._planned["revision"]
        self.params = snakemake.params
        self.wildcards = snakemake.wildcards
        self.input = _named_paths(snakemake.input, prefix)
        self.output = _named_paths(snakemake.output, prefix)
        self.outside = _named_paths(self._planned["places"], prefix)  # The files that no rule makes.
        self.items: list[Item] = []
        self.digests: Digests = {}  # Of the input files, as the job found them.
        self.is_watched = sys.stderr.isatty() and not self._planned["quiet"]
        self._rule = snakemake.rule
        self._inputs = [_seen_from(prefix, path) for path in snakemake.input]
        self._outputs = [_seen_from(prefix, path) for path in snakemake.output]
        self._written: set[str] = set()
        self._results: Digests = {}  # Those of them outside the cache, as they were written.
        self._edited: list[str] = []  # Results of the job's last run that someone has changed.
        self._steps_done: str | None = None
        self._script = script
        os.chdir(Path(prefix))
        self._code = Code()
        self._imported = self._code_beyond_the_recipe()
        self.user_code = dict(self._imported)  # Of the user's modules that the results rest on.

    def steps(self, work: Sequence[Step]) -> Iterator[Step]:
        """The parts of the job's work, counted for its lines of progress."""
        for done, step in enumerate(work):
            self._steps_done = f"{done} of {len(work)} parts done"
            yield step

    def show_progress(self) -> None:
        """Until the process ends. Jobs run side by side, so each prints whole lines, and no bar."""
        name = " ".join([self._rule, *self.wildcards])
        began = time.monotonic()
        time.sleep(_FIRST_NEWS)
        while True:
            done = self._steps_done or f"{plural(len(self._written), 'file')} written"
            sys.stderr.write(f"  {name}: running for {time.monotonic() - began:.0f} s, {done}\n")
            time.sleep(_LATER_NEWS)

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
        if self._planned["forced"]:
            Path(path).unlink(missing_ok=True)
        self.items.append(item)
        return item

    def list_items(self) -> None:
        """The one output of a job that fills the cache. Snakemake would delete the items, if they were outputs."""
        items = [item | {"sha256": file_digest(item["path"])} for item in self.items]  # So that later keys follow it.
        write_json(items, self.output.listing)

    def receipt(self) -> Receipt:
        """Of what it has done so far."""
        paths = {*self._outputs, *self._written, *(item["path"] for item in self.items)}
        return Receipt(
            recipe=self.recipe,
            wrote={path: file_digest(path) for path in sorted(paths)},
            read=self.digests,
            outside={getattr(self.outside, role): sha256 for role, sha256 in self.recipe["files"].items()},
            versions=software.installed_versions(),
            search_path=sys.path,
            user_code=self.user_code,
        )

    def begin(self) -> None:
        """Check that the plan still holds, clear what the last run of this job left, and note what is to be read."""
        if self._rule != self._planned["rule"]:
            raise InputError(f"The rule {self._rule} needs its own name in `fingerprint`, not {self.recipe['rule']}.")
        self._check_outside_files()
        if self._code.digest(self._script) != self.recipe["code"]:
            raise InputError(f"The code {_CHANGED}")
        note_version()
        self._withdraw_receipt()
        markers = {self.input.recipe, *getattr(self.input, "engine", [])}
        self.digests = {path: file_digest(path) for path in self._inputs if path not in markers}

    def note_write(self, path: Path) -> None:
        """An unfinished job has a receipt too, so that the next run can clear its results even after a kill."""
        self._written.add(str(path))
        if not path.is_relative_to(CACHE):
            self._results[str(path)] = file_digest(path)
            Receipt.unfinished(self.recipe, self._results).store()

    def finish(self) -> None:
        """Check that the job followed its recipe, and write its receipt."""
        self._check_outside_files()
        self._note_late_imports()
        receipt = self.receipt()
        for path in sorted(set(self._edited) - receipt.wrote.keys()):
            warnings.warn(f"{path} comes from earlier settings. It was edited, so it was not removed.", stacklevel=1)
        remove_superseded_results(receipt)
        receipt.store()

    def abandon(self) -> None:
        """Snakemake clears the outputs of a job that failed, but does not know of the other files that it wrote."""
        Receipt.unfinished(self.recipe, self._results).remove_results(but=self._outputs)

    def _code_beyond_the_recipe(self) -> Digests:
        """The user's own modules that are loaded, and those of the package that only they import."""
        skipped = ("__main__", "__mp_main__", "sitecustomize", "usercustomize")  # The script, and a site's start-up.
        modules = {name: module for name, module in sorted(sys.modules.items()) if name not in skipped}
        ours = {Path(str(module.__file__)) for name, module in modules.items() if name.split(".")[0] == PACKAGE.name}
        unplanned = sorted(ours - self._code.files(self._script))
        return local_digests(modules.values()) | {os.path.relpath(path): file_digest(path) for path in unplanned}

    def _note_late_imports(self) -> None:
        loaded = self._code_beyond_the_recipe()
        late = {path: content for path, content in loaded.items() if path not in self._imported}
        self.user_code |= late
        if late and self.items:
            advice = "Import it at the top of the script, or cached tables will outlast an edit to it."
            warnings.warn(f"{next(iter(late))} was imported after the job began. {advice}", stacklevel=1)

    def _withdraw_receipt(self) -> None:
        last = Receipt.load(receipt_path(self.recipe))
        if last is not None:
            self._edited = last.edited_results()
            last.remove_results(but=self._outputs)
            for path in last.wrote.keys() & set(self._outputs):
                if file_digest(path) != last.wrote[path]:  # Snakemake kept it for the job to update, but it is damaged.
                    Path(path).unlink(missing_ok=True)
        receipt_path(self.recipe).unlink(missing_ok=True)

    def _check_outside_files(self) -> None:
        for role, planned_digest in self.recipe["files"].items():
            path = getattr(self.outside, role)
            if planned_digest is not None and file_digest(path) != planned_digest:
                raise InputError(f"{path} {_CHANGED}")


def _seen_from(prefix: str, path: str) -> str:
    """As it is reached from the folder `prefix`."""
    if path.startswith(prefix):
        return path.removeprefix(prefix)
    return str(Path(path).absolute())


def _named_paths(files: Mapping[str, Any], prefix: str) -> SimpleNamespace:
    """Each role has one path or a list of them."""
    roles: dict[str, str | list[str]] = {}
    for role, paths in files.items():
        if isinstance(paths, str):
            roles[role] = _seen_from(prefix, paths)
        else:
            roles[role] = [_seen_from(prefix, path) for path in paths]
    return SimpleNamespace(**roles)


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
    script = sys.modules["__main__"]  # Snakemake's `script:` has defined `snakemake` there.
    log_path = Path(script.snakemake.log[0]).absolute()
    job = Job(script.snakemake, Path(str(script.__file__)))
    if job.is_watched:
        threading.Thread(target=job.show_progress, daemon=True).start()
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
