"""What every workflow script does before and after its work."""

import gc
import json
import os
import resource
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd

from paneldpd.errors import InputError
from paneldpd.pipeline.fingerprints import PACKAGE, Code, digest, file_digest, write_whole
from paneldpd.pipeline.planning import receipt_path
from paneldpd.pipeline.storage import read_frame, read_json, stored_about, write_frame, write_json

Item = dict[str, Any]  # A cached table's `path` and `key`, and what it is about.
_CHANGED = "has changed since this run was planned, so the job stopped. Run the same command again."


class Job:
    """The files that Snakemake names, and the frozen settings of the recipe among them."""

    def __init__(self, files: dict[str, Any]) -> None:
        self.input = SimpleNamespace(**files["input"])
        self.output = SimpleNamespace(**files["output"])
        planned = read_json(self.input.recipe)
        self.recipe = planned["recipe"]
        self.outside = SimpleNamespace(**planned["places"])  # The paths of files that no rule makes.
        self.params = SimpleNamespace(**self.recipe["params"])
        self.wildcards = SimpleNamespace(**self.recipe["wildcards"])
        self.items: list[Item] = []
        self.digests: dict[str, str | None] = {}  # Of the input files, as the job found them.
        self._code = Code()
        self._script = Path(sys.argv[0])

    def cached(self, path: str, basis: Any, make: Callable[[], pd.DataFrame], **about: Any) -> Item:
        """See to it that `path` holds what `make` gives, where that depends only on this code and on `basis`."""
        item = self.item(path, basis, **about)
        if is_stale(item):
            write_item(item, make())
        return item

    def item(self, path: str, basis: Any, **about: Any) -> Item:
        """Promise a cached table, which the job must write if it is stale."""
        key = digest([self.recipe["code"], Path(path).name, basis, about])
        item = {"path": path, "key": key, **about}
        self.items.append(item)
        return item

    def list_items(self) -> None:
        """The one output of a job that fills the cache. Snakemake would delete the items, if they were outputs."""
        write_json(self.items, self.output.listing)

    def begin(self) -> None:
        """Withdraw the old receipt, check that the plan still holds, and note what is about to be read."""
        receipt_path(self.recipe).unlink(missing_ok=True)
        self._check_outside_files()
        if self._code.digest(self._script) != self.recipe["code"]:
            raise InputError(f"The code {_CHANGED}")
        for role, paths in vars(self.input).items():
            if role in ("recipe", "engine"):
                continue
            if isinstance(paths, str):
                paths = [paths]
            for path in paths:
                self.digests[path] = file_digest(path)

    def finish(self) -> None:
        """Check that the job followed its recipe, and write its receipt."""
        self._check_outside_files()
        unknown = _loaded_files() - self._code.files(self._script)
        assert not unknown, f"The recipe does not know this code. Import it at the top of a module: {unknown}"
        cached = {item["path"]: file_digest(item["path"], footer_only=True) for item in self.items}
        write_whole({"recipe": self.recipe, "read": self.digests, "cached": cached}, receipt_path(self.recipe))

    def _check_outside_files(self) -> None:
        for role, planned_digest in self.recipe["files"].items():
            path = getattr(self.outside, role)
            if planned_digest is not None and file_digest(path) != planned_digest:
                raise InputError(f"{path} {_CHANGED}")


def _loaded_files() -> set[Path]:
    """The package's modules that this process has imported."""
    modules = sys.modules.copy()
    return {Path(str(module.__file__)) for name, module in modules.items() if name.startswith(PACKAGE.name)}


def listed(paths: Iterable[str]) -> list[Item]:
    """The items in files that `Job.list_items` wrote."""
    return [item for path in paths for item in read_json(path)]


def is_stale(item: Item) -> bool:
    """Whether the item's file is missing, or was made by other code or from another basis."""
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
    job = Job(files=json.loads(sys.argv[1]))
    log_path = Path(sys.argv[2])
    began = time.perf_counter()
    with log_path.open("w", encoding="utf-8") as log, warnings.catch_warnings(record=True) as caught:
        print(job.recipe["rule"], job.recipe["wildcards"], file=log, flush=True)
        try:
            job.begin()
            yield job
            job.finish()
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            print(f"Error: {error}", file=log)
            sys.exit(1)
        except Exception:
            traceback.print_exc(file=log)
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
