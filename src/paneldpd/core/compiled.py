"""Decorators for the loops that numba compiles.

Two things here rely on how numba names its cache files, which it does not promise: recompiling a kernel when a helper
in another file changes, and `compile_ahead`. tests/core/test_compiled.py fails if either stops working.
"""

import gc
import hashlib
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from paneldpd.core.threads import allowed_threads

# No assumptions about NaN or infinity: a diverging fit must be able to show itself.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def _digest_of_helpers() -> str:
    """Of every file that compiled code may take a function or a constant from."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@helper" in source or path.parent.name == "kernels":
            digest.update(source)
    return digest.hexdigest()[:12]


_DIGEST = _digest_of_helpers()


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls. It is inlined, since a call would copy its tuples of arrays."""
    # Unlike njit, this builds no wrappers for Python, which would be a third of the time spent compiling.
    return register_jitable(forceinline=True, **_OPTIONS)(function)


class kernel:
    """Compile a function that Python calls, and keep the machine code on disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # numba's cache notices edits to the kernel's own file only, so name it after its helpers too.
        function.__qualname__ += f"_{_DIGEST}"
        self._name = function.__qualname__
        self._compiler: subprocess.Popen[bytes] | None = None
        self._has_run = False
        self._uncached = numba.njit(nogil=True, **_OPTIONS)(function)
        try:
            self._cached = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        except RuntimeError:  # There is nowhere to write the cache.
            self._cached = self._uncached

    def __call__(self, *arguments: Any) -> Any:
        if self._compiler is not None:
            self._compiler.wait()
        if self._has_run or not gc.isenabled():
            return self._run(arguments)
        gc.disable()  # Compiling makes millions of objects, and searching them for cycles takes a fifth of its time.
        try:
            return self._run(arguments)
        finally:
            gc.enable()

    def _run(self, arguments: tuple[Any, ...]) -> Any:
        self._has_run = True
        # A kernel raises nothing itself. A damaged or full cache can raise anything, before the kernel runs.
        with suppress(Exception):
            return self._cached(*arguments)
        with suppress(Exception):
            self._cached.recompile()  # This empties the cache.
            return self._cached(*arguments)
        return self._uncached(*arguments)

    def compile_ahead(self, call: Callable[[], object]) -> None:
        """If the kernel is not on disk yet, have another process `call` it, while this one compiles the rest."""
        if self._compiler is not None or self._cached.signatures:
            return
        if self._cached is self._uncached or allowed_threads() == 1 or self._is_on_disk():
            return
        program = f"from {call.__module__} import {call.__name__} as call; call()"
        command = [sys.executable, "-P", "-c", program]
        with suppress(OSError):
            self._compiler = subprocess.Popen(command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)

    def _is_on_disk(self) -> bool:
        folder = Path(self._cached.stats.cache_path)
        return any(folder.glob(f"*.{self._name}-*.nb[ic]"))


def announce_compilation(message: str) -> None:
    """Print `message` to standard error the first time that anything has to be compiled."""

    class Announcer(event.Listener):
        announced = False

        def on_start(self, _: event.Event) -> None:
            if not self.announced:
                self.announced = True
                print(message, file=sys.stderr, flush=True)

        def on_end(self, _: event.Event) -> None:
            pass

    event.register("numba:compile", Announcer())
