"""What every workflow script does around its own work."""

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
from paneldpd.options import DEFAULT
from paneldpd.pipeline.fingerprints import PACKAGE, Code, digest, file_digest, write_whole
from paneldpd.pipeline.planning import receipt_path
from paneldpd.pipeline.storage import read_frame, read_json, stored_about, write_frame, write_json

Item = dict[str, Any]  # A cached table's `path` and `key`, and what it is about.
_AGAIN = "has changed since this run was planned, so the job stopped. Run the same command again."


class Job:
    """The files that Snakemake names, and the frozen settings of the recipe among them."""

    def __init__(self, files: dict[str, Any]) -> None:
        self.input, self.output = SimpleNamespace(**files["input"]), SimpleNamespace(**files["output"])
        planned = read_json(self.input.recipe)
        self.recipe, self.outside = planned["recipe"], SimpleNamespace(**planned["places"])
        self.params, self.wildcards = (SimpleNamespace(**self.recipe[part]) for part in ("params", "wildcards"))
        self._code = Code()
        self.items: list[Item] = []
        self.digests: dict[str, str | None] = {}

    def cached(self, path: str, basis: Any, make: Callable[[], pd.DataFrame], **about: Any) -> Item:
        """See to it that `path` holds what `make` gives, where that depends only on this code and on `basis`."""
        item = self.item(path, basis, **about)
        if is_stale(item):
            write_item(item, make())
        return item

    def item(self, path: str, basis: Any, **about: Any) -> Item:
        """Promise a cached table, which the job must write if it is stale."""
        self.items.append({"path": path, "key": digest([self.recipe["code"], Path(path).name, basis, about]), **about})
        return self.items[-1]

    def list_items(self) -> None:
        """The one output of a job that fills the cache. Snakemake would delete the items, if they were outputs."""
        write_json(self.items, self.output.listing)

    def begin(self) -> None:
        receipt_path(self.recipe).unlink(missing_ok=True)
        self._check_files()
        if self._code.digest(Path(sys.argv[0])) != self.recipe["code"]:
            raise InputError(f"The code {_AGAIN}")
        named = (paths for role, paths in vars(self.input).items() if role not in ("recipe", "engine"))
        self.digests = {path: file_digest(path) for own in named for path in ([own] if isinstance(own, str) else own)}

    def finish(self) -> None:
        self._check_files()
        loaded = {Path(str(own.__file__)) for name, own in sys.modules.copy().items() if name.startswith(PACKAGE.name)}
        unknown = loaded - self._code.files(Path(sys.argv[0]))
        assert not unknown, f"The recipe does not know this code. Import it at the top of a module: {unknown}"
        cached = {item["path"]: file_digest(item["path"], footer_only=True) for item in self.items}
        write_whole({"recipe": self.recipe, "read": self.digests, "cached": cached}, receipt_path(self.recipe))

    def _check_files(self) -> None:
        for role, planned in self.recipe["files"].items():
            if file_digest(path := getattr(self.outside, role)) != planned and planned is not None:
                raise InputError(f"{path} {_AGAIN}")


def listed(paths: Iterable[str]) -> list[Item]:
    return [item for path in paths for item in read_json(path)]


def is_stale(item: Item) -> bool:
    return bool(stored_about(item["path"]).get("key") != item["key"])


def write_item(item: Item, frame: pd.DataFrame) -> None:
    write_frame(frame, **item)


def read_item(item: Item) -> pd.DataFrame:
    if (frame := read_frame(item["path"])).attrs.get("key") != item["key"]:
        raise InputError(f"{item['path']} {_AGAIN}")
    return frame


def read_items(items: Iterable[Item]) -> pd.DataFrame:
    return pd.concat(map(read_item, items), ignore_index=True)


@contextmanager
def current_job() -> Iterator[Job]:
    """Give the job, keep its log and receipt, and end on bad input with its message alone."""
    gc.freeze()  # The libraries are loaded. Searching them for garbage would cost a short job a fifth of its time.
    gc.enable()
    job, began = Job(json.loads(sys.argv[1])), time.perf_counter()
    with Path(sys.argv[2]).open("w", encoding="utf-8") as log, warnings.catch_warnings(record=True) as caught:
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
        threads = os.environ.get("OMP_NUM_THREADS", "any number of")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        print(
            f"Finished in {time.perf_counter() - began:.2f} s and {peak:.0f} MiB, allowed {threads} threads", file=log
        )
    sys.stderr.flush()
    os._exit(0)  # Every file is closed. Unloading the libraries would only cost time.


def gamma_of(name: str | float) -> float | None:
    """The γ in a path or a setting. None is the default estimator."""
    return None if name == DEFAULT else float(name)


def numbers(span: str) -> range:
    """The replicates or samples in a batch's name, such as 1-1000."""
    first, last = map(int, span.split("-"))
    return range(first, last + 1)
