"""Decorators for the loops that numba compiles."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

# No assumptions about NaN or infinity: a diverging fit must be able to show itself.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
_DIGEST = hashlib.sha256(b"".join(source for source in _SOURCES if b"@helper" in source)).hexdigest()[:12]


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls. A real call would copy its tuples of arrays."""
    # Unlike njit, this builds no wrappers for Python, which would be a third of the time spent compiling.
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def announce_compilation(message: str) -> None:
    """Print `message` to standard error the first time that anything has to be compiled."""

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: event.Event) -> None:
            if not self.said:
                self.said = True
                print(message, file=sys.stderr, flush=True)

        def on_end(self, _: event.Event) -> None:
            pass

    event.register("numba:compile", Announcer())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # numba's cache notices edits to the kernel's own file only, so name it after its helpers too.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(nogil=True, **_OPTIONS)(function)

    def run(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except Exception:  # A kernel raises nothing itself. A damaged or full cache can raise anything, before it runs.
            with suppress(OSError):
                for path in Path(compiled.stats.cache_path).glob(f"*.{function.__qualname__}-*.nb[ic]"):
                    path.unlink()
        try:
            return compiled(*arguments)
        except Exception:
            return uncached(*arguments)

    uncached = numba.njit(nogil=True, **_OPTIONS)(function)
    return run
