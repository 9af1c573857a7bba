"""What all figures share."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from fontTools.subset import Options as SubsetOptions
from matplotlib import colors, style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from paneldpd.files import Place, atomically
from paneldpd.options import DEFAULT

MOST_PANELS = 24
WIDTH = 6.8  # Inches: a journal's full text width.
_NAMED_LOOKS = {
    DEFAULT: {"color": "#009E73", "marker": "P"},
    "auto": {"color": "#E69F00", "marker": "v"},
    "gsm": {"color": "#7F3C8D", "marker": "X"},
    "iwj": {"color": "#8C6D31", "marker": "*"},
}
_BY_GAMMA = colors.LinearSegmentedColormap.from_list(
    "gamma", [(0, "#56B4E9"), (0.2, "#0072B2"), (0.5, "#D55E00"), (0.8, "#CC79A7"), (1, "#7A3B5E")], N=1001
)


@contextmanager
def house_style() -> Iterator[None]:
    with style.context(Path(__file__).with_name("paneldpd.mplstyle")):
        yield


def look(estimator: str | float | None) -> dict[str, Any]:
    """The colour and marker that an estimator has in every figure. None and NaN are the default estimator."""
    if estimator is None:
        estimator = DEFAULT
    if isinstance(estimator, str) and estimator in _NAMED_LOOKS:
        return dict(_NAMED_LOOKS[estimator])
    gamma = float(estimator)
    if math.isnan(gamma):
        return dict(_NAMED_LOOKS[DEFAULT])
    if gamma == 0:
        return {"color": "#000000", "marker": "o"}

    if gamma <= 0.35:
        marker = "s"
    elif gamma <= 0.65:
        marker = "^"
    else:
        marker = "D"
    return {"color": colors.to_hex(_BY_GAMMA(gamma)), "marker": marker}


def group_colour(place: int) -> str:
    """For groups and event types. These are Paul Tol's muted colours, so that none is taken for an estimator's."""
    colours = ("#332288", "#CC6677", "#44AA99", "#999933", "#AA4499", "#88CCEE", "#882255", "#117733", "#DDCC77")
    return colours[place % len(colours)]


def shortened(text: object, width: int = 40) -> str:
    """Long names often differ only at their ends, so each part of covariate:level[event] loses its middle."""
    parts = re.split(r"([:\[\]])", str(text))
    for part_width in range(width, 4, -1):
        short = "".join(_cut_middle(part, part_width) for part in parts)
        if len(short) <= width:
            return short
    return _cut_middle(str(text), width)


def _cut_middle(text: str, width: int) -> str:
    if len(text) <= width:
        return text
    head = width // 2
    tail = (width - 1) // 2
    return f"{text[:head]}…{text[-tail:]}"


def wrapped(text: object, width: int, lines: int = 2) -> str:
    return textwrap.fill(shortened(text, width * lines - 2), width)


def panels(count: int, title: str, columns: int = 2, height: float = 2.1, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of `count` axes, each `height` inches high. `sharing` takes `sharex` and `sharey`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if count == 1:
        height = 2.9
    figure = Figure(figsize=(WIDTH, 0.9 + rows * height))
    figure.suptitle(wrapped(title, width=88, lines=3))
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend_below(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    labels_shown = [shortened(label) for label in labels]
    # About 100 characters fit across the figure, and a handle takes the room of 7.
    longest = min(max(len(label) for label in labels), 40)
    columns = min(len(labels), 100 // (7 + longest))
    figure.legend(handles, labels_shown, loc="outside lower center", ncols=columns)


def plain_log_ticks(axis: Axis) -> None:
    """Ticks as plain numbers. The usual labels need the mathematics that the style turns off."""
    low, high = axis.get_view_interval()
    locator: ticker.Locator
    if high > 100 * low:
        locator = ticker.LogLocator(subs=(1,), numticks=6)
    elif high > 30 * low:
        locator = ticker.LogLocator(subs=(1, 3), numticks=6)
    elif high > 5 * low:
        locator = ticker.LogLocator(subs=(1, 2, 5), numticks=6)
    else:
        locator = ticker.MaxNLocator(nbins=5)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _leave_layout_tables_out_of_pdfs() -> None:
    """A PDF places each glyph itself, yet cutting down a font's layout tables is a tenth of an analysis's time.

    Matplotlib has no setting for that, so this extends a private default of fontTools. A test fails if that is gone.
    """
    dropped = getattr(SubsetOptions, "_drop_tables_default", [])
    dropped.extend(table for table in ("GDEF", "GPOS", "GSUB", "MATH", "kern") if table not in dropped)


def save(figure: Figure, paths: Sequence[Place]) -> None:
    """Write the figure to each path, in the format of its suffix."""
    _leave_layout_tables_out_of_pdfs()
    with mpl.rc_context({"figure.constrained_layout.use": False}):
        # The layout is settled once. Left to `savefig`, it would cost another drawing for each file.
        layout_engine = figure.get_layout_engine()
        if layout_engine is not None:
            FigureCanvasAgg(figure)  # Text can be measured only on a canvas.
            layout_engine.execute(figure)
            figure.set_layout_engine(None)
        for path in paths:
            with atomically(path) as scratch:
                if scratch.suffix == ".pdf":
                    # Without a date, the same results give the same bytes.
                    figure.savefig(scratch, metadata={"CreationDate": None})
                else:
                    figure.savefig(scratch)
