"""A line on the terminal that says what long work is doing. Pipes and logs get nothing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

_PATIENCE = 2.0  # Seconds before the line appears.
_TICK = 0.5


@contextmanager
def progress(work: str) -> Iterator[Callable[[str], object]]:
    """Gives a function that names the present step. The clock runs on during a step, and the line goes at the end."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield str
        return
    from tqdm import tqdm

    finished = Event()
    with tqdm(desc=work, bar_format="{desc} [{elapsed}]", delay=_PATIENCE, leave=False) as line:

        def tick() -> None:
            while not finished.wait(_TICK):
                line.update()

        clock = Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield lambda step: line.set_description_str(f"{work}: {step}", refresh=False)
        finally:
            finished.set()
            clock.join()
