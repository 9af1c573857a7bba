"""What looks wrong in a panel that could be read."""

import pandas as pd

from paneldpd.errors import plural, quoted
from paneldpd.options import ReadOptions
from paneldpd.reading.intervals import before, follows_on

_STEPS_THAT_CONVINCE = 8


def cautions_about(cells: pd.DataFrame, options: ReadOptions) -> list[str]:
    return _running_totals(cells) if options.cumulative is None else []


def _running_totals(cells: pd.DataFrame) -> list[str]:
    previous, event = before(cells["count"]), cells["event"].cat.codes.to_numpy()
    steps = follows_on(cells) & (previous > 0)
    falls = steps & (cells["count"].to_numpy() < previous)
    return [
        f"The counts of {quoted(name)} look cumulative: they never fall, in {plural(int(number), 'step')}. "
        "If they are running totals, set `cumulative`."
        for code, name in enumerate(cells["event"].cat.categories)
        if (number := steps[event == code].sum()) >= _STEPS_THAT_CONVINCE and not falls[event == code].any()
    ]
