"""Every option of the reader, defined once, in the manner of `options.py`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from paneldpd.errors import InputError
from paneldpd.options import choice, column, option, require_choices

Origin = float | str | date
Visits = str | Mapping[str, float | str] | Mapping[str, Mapping[str, float | str]]


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file."""

    subject: str | Sequence[str] | None = option(
        None, "texts", "COLUMN", "The column of subject labels, or several that make one label"
    )
    subjects: Any = option(None, "text", "FILE", "A second table, with a row for each subject")
    event: str | None = column("event types")
    start: str | None = column("interval starts. Without one, an interval starts at the previous visit, or 0")
    end: str | None = column("visit times or dates")
    count: str | None = column("counts, with a row for each event type")
    entry: str | None = column("entry times or dates")
    follow_up: str | None = column("the end of follow-up, with a row for each event")
    resume: str | None = column("times or dates at which a subject is at risk again after each event")
    terminal: str | float | Sequence[str | float] | None = option(
        None, "texts", "MARK", "What marks death: a status code, an event type, a column, or COLUMN=VALUE"
    )
    counts: Sequence[str] | None = option(None, "texts", "COLUMN", "With a row a visit, a column for each event type")
    covariates: Sequence[str] = option((), "texts", "COLUMN", "The columns that do not hold counts")
    visits: Visits | None = option(
        None, "mapping", "COLUMN=TIME", 'With a row a subject, each column\'s time, or a pattern like "{event}_{time}"'
    )
    cumulative: bool | None = option(None, "flag", "", "Whether counts are running totals")
    origin: Origin | None = option(None, "time", "TIME", "When follow-up begins: a time, a date or a column")
    baseline_counts: bool = option(False, "flag", "", "Keep counts at entry or before as covariates, baseline_EVENT")
    absent: str | None = choice(None, "merged unobserved zero", "What a scheduled visit with no row means")
    missing_values: Sequence[Any] | None = option(None, "texts", "VALUE", "Codes for a missing value, such as 999")
    empty_is_zero: bool | None = option(None, "flag", "", "Whether an empty count is 0, and not unobserved")
    exclude: Sequence[str] = option((), "texts", "COLUMN=VALUE", "Rows that are not observations, to leave out")
    event_id: str | None = column("record ids, such as a claim's. A subject's rows that share one are one event")
    event_times: bool | None = option(None, "flag", "", "Whether rows are events at exact times, and not visits")
    gap_times: bool | None = option(None, "flag", "", "Whether each time is since the subject's previous row")
    time_unit: str = choice("days", "days weeks months years", "The unit into which dates are turned")
    date_format: str | None = option(None, "text", "FORMAT", "The dates' format, such as %d/%m/%Y")
    decimal: str | None = choice(None, ". ,", "The decimal mark")
    encoding: str | None = option(None, "text", "NAME", "The code page of a text file, such as cp1250")
    sheet: str | None = option(None, "text", "NAME", "The sheet of a workbook, or the table in an archive or R file")

    def __post_init__(self) -> None:
        require_choices(self)
        if self.gap_times and self.visits is not None:
            raise InputError("`gap_times` needs a row for each visit or event, so it has no use beside `visits`.")
        if self.gap_times and self.resume is not None:
            raise InputError("`resume` needs times since the origin, so it cannot go with `gap_times`.")
        if self.resume is not None and (self.event_times is False or self.cumulative):
            raise InputError("`resume` needs rows that are events at exact times, not visits or running totals.")
