"""What all figures share."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from paneldpd.pipeline.storage import Place, atomically

WIDTH = 6.8  # Inches: a journal's full text width.


@contextmanager
def house_style() -> Iterator[None]:
    with style.context(Path(__file__).with_name("paneldpd.mplstyle")):
        yield


def look(place: int) -> dict[str, Any]:
    """The colour and marker of the series in this place."""
    cycle = list(mpl.rcParams["axes.prop_cycle"])
    return dict(cycle[place % len(cycle)])


def group_colour(place: int) -> str:
    """For groups and event types. These are Paul Tol's muted colours, so that none is taken for an estimator's."""
    colours = ("#332288", "#CC6677", "#44AA99", "#999933", "#AA4499", "#88CCEE", "#882255", "#117733", "#DDCC77")
    return colours[place % len(colours)]


def shortened(text: object, width: int = 40) -> str:
    return text if len(text := str(text)) <= width else f"{text[: width - 1]}…"


def panels(count: int, title: str, columns: int = 2, height: float = 2.1, **sharing: Any) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, 0.9 + rows * (height if count > 1 else 2.9)))
    figure.suptitle(textwrap.fill(title, 92))
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend_below(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    figure.legend(
        handles, [shortened(label) for label in labels], loc="outside lower center", ncols=min(len(labels), 5)
    )


def plain_log_ticks(axis: Axis) -> None:
    """Ticks as plain numbers. The usual labels need the mathematics that the style turns off."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def save(figure: Figure, paths: Sequence[Place]) -> None:
    for path in paths:
        with atomically(path) as scratch:
            # Without a date, the same results give the same bytes.
            figure.savefig(scratch, metadata={"CreationDate": None} if scratch.suffix == ".pdf" else None)
            figure.set_layout_engine("none")  # The first save settled it.
