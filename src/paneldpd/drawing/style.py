"""What all figures share."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from fontTools.subset import Options
from matplotlib import colors, style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from paneldpd.files import Place, atomically
from paneldpd.options import DEFAULT

MOST_PANELS = 24
WIDTH = 6.8  # Inches: a journal's full text width.
_NAMED = {DEFAULT: ("#009E73", "P"), "auto": ("#E69F00", "v"), "gsm": ("#7F3C8D", "X"), "iwj": ("#8C6D31", "*")}
_BY_GAMMA = colors.LinearSegmentedColormap.from_list(
    "gamma", [(0, "#56B4E9"), (0.2, "#0072B2"), (0.5, "#D55E00"), (0.8, "#CC79A7"), (1, "#7A3B5E")], 1001
)


@contextmanager
def house_style() -> Iterator[None]:
    with style.context(Path(__file__).with_name("paneldpd.mplstyle")):
        yield


def look(estimator: str | float | None) -> dict[str, Any]:
    """The colour and marker that an estimator has in every figure. None and NaN are the default estimator."""
    name = DEFAULT if estimator is None or estimator != estimator else estimator
    if name in _NAMED:
        colour, marker = _NAMED[str(name)]
    elif (gamma := float(name)) == 0:
        colour, marker = "#000000", "o"
    else:
        colour, marker = colors.to_hex(_BY_GAMMA(gamma)), "s^D"[(gamma > 0.35) + (gamma > 0.65)]
    return {"color": colour, "marker": marker}


def group_colour(place: int) -> str:
    """For groups and event types. These are Paul Tol's muted colours, so that none is taken for an estimator's."""
    colours = ("#332288", "#CC6677", "#44AA99", "#999933", "#AA4499", "#88CCEE", "#882255", "#117733", "#DDCC77")
    return colours[place % len(colours)]


def shortened(text: object, width: int = 40) -> str:
    """Long names often differ only at their ends, so each part of covariate:level[event] loses its middle."""
    parts = re.split(r"([:\[\]])", str(text))
    most = next((own for own in range(width, 4, -1) if sum(min(len(part), own) for part in parts) <= width), None)
    return "".join(_cut(part, most) for part in parts) if most else _cut(str(text), width)


def _cut(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-((width - 1) // 2) :]}"


def wrapped(text: object, width: int, lines: int = 2) -> str:
    return textwrap.fill(shortened(text, width * lines - 2), width)


def panels(count: int, title: str, columns: int = 2, height: float = 2.1, **sharing: Any) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, 0.9 + rows * (height if count > 1 else 2.9)))
    figure.suptitle(wrapped(title, 88, 3))
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend_below(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    figure.legend(
        handles,
        [shortened(label) for label in labels],
        loc="outside lower center",
        ncols=max(1, min(len(labels), 100 // (7 + min(max(map(len, labels)), 40)))),
    )


def plain_log_ticks(axis: Axis) -> None:
    """Ticks as plain numbers. The usual labels need the mathematics that the style turns off."""
    low, high = axis.get_view_interval()
    steps = (1,) if high > 100 * low else (1, 3) if high > 30 * low else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6) if high > 5 * low else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def save(figure: Figure, paths: Sequence[Place]) -> None:
    """The layout is settled once. Left to `savefig`, it would cost another drawing."""
    # A PDF places each glyph itself, yet cutting down the font's layout tables is a quarter of its time. Matplotlib
    # has no setting for that. If fontTools renames this default, saving is only slower.
    dropped = getattr(Options, "_drop_tables_default", [])
    dropped += [table for table in ("GDEF", "GPOS", "GSUB", "MATH", "kern") if table not in dropped]
    with mpl.rc_context({"figure.constrained_layout.use": False}):
        if engine := figure.get_layout_engine():
            FigureCanvasAgg(figure)
            engine.execute(figure)
            figure.set_layout_engine(None)
        for path in paths:
            with atomically(path) as scratch:
                # Without a date, the same results give the same bytes.
                figure.savefig(scratch, metadata={"CreationDate": None} if scratch.suffix == ".pdf" else None)
