"""What every workflow script does around its own work."""

import gc
import os
import resource
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from paneldpd.errors import InputError
from paneldpd.options import DEFAULT


@contextmanager
def current_job() -> Iterator[Any]:
    """Give Snakemake's job object, keep the log, and end on bad input with its message alone."""
    gc.freeze()  # The libraries are loaded. Searching them for garbage would cost a short job a fifth of its time.
    job = sys.modules["__main__"].snakemake
    began = time.perf_counter()
    with Path(job.log[0]).open("w", encoding="utf-8") as log, warnings.catch_warnings(record=True) as caught:
        print(job.rule, dict(job.wildcards.items()), file=log, flush=True)
        try:
            yield job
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
    gc.freeze()


def gamma_of(name: str | float) -> float | None:
    """The γ in a path or a setting. None is the default estimator."""
    return None if name == DEFAULT else float(name)


def numbers(span: str) -> range:
    """The replicates or samples in a batch's name, such as 1-1000."""
    first, last = map(int, span.split("-"))
    return range(first, last + 1)
