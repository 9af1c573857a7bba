"""Decorators for the loops that numba compiles."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# No assumptions about NaN or infinity: a diverging fit must be able to show itself.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
_DIGEST = hashlib.sha256(b"".join(source for source in _SOURCES if b"@helper" in source)).hexdigest()[:12]


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls. A real call would copy its tuples of arrays."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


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
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(**_OPTIONS)(function)
