"""Decide each column's role."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import TIME, as_list
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns import names, status
from paneldpd.reading.columns.counts import FRACTIONS_OF_A_MEASURE, LOG_ADVICE, infer_counts, lacks_zeros
from paneldpd.reading.columns.names import CountColumn
from paneldpd.reading.columns.rows import Rows, is_numbering
from paneldpd.reading.columns.wide import visit_columns
from paneldpd.reading.conventions.visit_labels import read_visit_labels
from paneldpd.reading.dates import holds_dates
from paneldpd.reading.evidence import MOST
from paneldpd.reading.observations.flags import says_unobserved
from paneldpd.reading.table import Problems, Table, as_text, is_blank, plain

BASELINE = "baseline_"
BY_NAME = "by its name"
NUMBERING = "it only numbers the rows or visits"
_INFERRED = "it holds whole numbers that vary like counts"
_CLOCKS_LOOKED_AT = 100  # A column of times of day shows it in its first so many rows.
_SHARE_OF_WORDS = 0.3  # A status in words may still write 0 for none, so this share of text is enough.
_ROWS_AT_A_TIME = 5  # With fewer rows than this to each distinct time, the times are no schedule.


@dataclass
class Roles:
    rows: Rows
    declared: list[str]  # The columns named as covariates.
    terminal: status.Terminal | None
    columns: dict[str, str] = field(default_factory=dict)  # By role: `names.ROLES`, "origin" and "terminal".
    counts: list[CountColumn] = field(default_factory=list)  # There are none if each row is one event.
    closing_labels: list[str] = field(default_factory=list)  # Event types that only mark the end of follow-up.
    censoring_flag: str | None = None
    why: dict[str, str] = field(default_factory=dict)  # The reason for each column's role.

    def assign(self, role: str, name: str, why: str) -> None:
        self.columns[role] = name
        self.why[name] = why

    def release(self, role: str) -> str:
        name = self.columns.pop(role)
        del self.why[name]
        return name

    @property
    def free(self) -> list[str]:
        """The columns about which nothing has been decided."""
        return [name for name in self.rows.table.frame if name not in self.why]

    @property
    def free_in_rows(self) -> list[str]:
        """Those of them that can describe a visit or an event, since they are not from the table of subjects."""
        return [name for name in self.free if name not in self.rows.table.subject_columns]

    @property
    def others(self) -> list[str]:
        """The columns that may serve as covariates."""
        used = {name for role, name in self.columns.items() if role != "origin"}
        used |= {column.name for column in self.counts}
        used |= {column.time for column in self.counts if isinstance(column.time, str)}
        used |= {self.censoring_flag or "", *self.rows.table.unusable}
        if self.columns.get("subject") in self.declared:
            used.remove(self.columns["subject"])
        return [name for name in self.rows.table.frame if name not in used]

    def has_vague_name(self, name: str) -> bool:
        """Whether a column has its role only by a name that could as well describe a subject or a visit."""
        return self.why.get(name) == BY_NAME and names.key(name) in ("type", "outcome")

    @cached_property
    def has_count(self) -> Array:
        """False for a row whose counts are all empty, such as that of a form which does not ask for them."""
        is_filled = [np.isfinite(self.rows.values(column.name)) for column in self.counts]
        return np.any(is_filled, axis=0) if is_filled else self.rows.is_listed

    @property
    def lists_events(self) -> bool:
        """Whether it is a log, or would be but for a column of counts that are all 1."""
        counts = [self.rows.values(column.name)[self.has_count] for column in self.counts]
        return self.is_log or ("follow_up" in self.columns and len(counts) == 1 and bool((counts[0] == 1).all()))

    @property
    def is_log(self) -> bool:
        """Whether each row is one event, and a column has the end of follow-up."""
        return not self.counts and not self.closing_labels and not self.censoring_flag


def decide_roles(table: Table, options: ReadOptions) -> Roles:
    declared = [
        names.named_column(table, name, option=None)  # The clusters, weights and groups are among them too.
        for name in options.covariates
        if not _is_derived(table, name, options)
    ]
    terminal = status.parse_terminal(table, [as_text(value) for value in as_list(options.terminal)])
    roles = Roles(Rows(table, options, table.subject), declared, terminal)
    roles.why |= dict.fromkeys(declared, "named as a covariate")
    roles.why |= dict.fromkeys(table.subject_parts, "part of the subject's label")
    if terminal and terminal.column and not terminal.values:
        roles.assign("terminal", terminal.column, "named with `terminal`")
    if options.visits is None:
        _by_visit(roles)
    else:
        _by_subject(roles)
    if "event" not in roles.columns:
        roles.counts = [column._replace(event=column.event or "count") for column in roles.counts]
    if len(table.frame) * len(roles.counts) > limits.COUNTS:
        raise InputError(f"{table.source} has more than {limits.COUNTS:,} counts, which is the limit.")
    _note_roles(roles)
    origin = _origin_column(table, options)
    if origin:
        roles.columns["origin"] = origin
        roles.why.setdefault(origin, "named with `origin`")
    return roles


def _is_derived(table: Table, name: str, options: ReadOptions) -> bool:
    """Whether a model can name this covariate though the file has no such column."""
    if options.baseline_counts and str(name).startswith(BASELINE):
        return True
    return name == TIME and TIME not in table.frame.columns.str.casefold()


def _origin_column(table: Table, options: ReadOptions) -> str | None:
    return names.find_column(table, options.origin) if isinstance(options.origin, str) else None


def _note_roles(roles: Roles) -> None:
    columns = roles.columns
    if "count" in columns and all(role == name for role, name in columns.items()):
        return
    in_order = [role for role in (*names.ROLES, "terminal") if role in columns and role != "count"]
    parts = [", ".join(f"{role} {quoted(columns[role])}" for role in in_order)] if in_order else []
    if roles.counts:
        parts.append(f"counts {listing(column.name for column in roles.counts)}")
    elif roles.is_log:
        parts.append("each row is one event")
    elif roles.censoring_flag:
        parts.append(f"a row is an event where {quoted(roles.censoring_flag)} is 0")
    else:
        parts.append(f"a row is an event unless it has {listing(roles.closing_labels)}")
    roles.rows.table.notes.append(f"Columns: {'; '.join(parts)}.")


def _assign(roles: Roles, wanted: list[str], beside: str) -> None:
    """Give each wanted role its column, if it has one: the user's, or else one with a usual name."""
    table = roles.rows.table
    options = roles.rows.options
    if table.subject:
        roles.assign("subject", table.subject, BY_NAME if options.subject is None else "named with `subject`")
    for role in names.ROLES[1:]:
        given = getattr(options, role)
        if given is None or (role == "end" and options.visits is not None):
            continue
        if role not in wanted:
            raise InputError(f"`{role}` has no use beside `{beside}`. Leave one out.")
        name = names.named_column(table, given, role)
        if name in roles.columns.values():
            both = roles.columns | {role: name}
            raise InputError(f"{table.source}: one column cannot have two roles, as in {both}.")
        roles.assign(role, name, f"named with `{role}`")
    for role in ("event", "start", "end", "count", "entry"):
        if role in wanted and role not in roles.columns:
            found = _usual_column(roles, role)
            if found:
                roles.assign(role, found, BY_NAME)


def _usual_column(roles: Roles, role: str) -> str | None:
    rows = roles.rows
    tiers = names.tiers_for(role, roles.free if role == "entry" else roles.free_in_rows)
    if role == "entry" and not tiers:
        tiers = names.tiers_for("start", [name for name in roles.free if name in rows.table.subject_columns])
    if role == "end" and sum(map(len, tiers)) > 1:
        # The study's end date is the same at every visit, and a time of day is no time since the origin.
        for is_fit in (rows.varies, lambda name: _holds_times(rows, name)):
            fit_tiers = [list(filter(is_fit, tier)) for tier in tiers]
            tiers = [tier for tier in fit_tiers if tier] or tiers
    return names.best_of(tiers, role, rows.table.source)


def _holds_times(rows: Rows, name: str) -> bool:
    return not rows.table.frame[name].head(_CLOCKS_LOOKED_AT).map(as_text).str.match(r"\d\d?:\d\d").any()


def _by_subject(roles: Roles) -> None:
    table = roles.rows.table
    options = roles.rows.options
    roles.counts = visit_columns(table, options, roles.declared)
    for column in roles.counts:
        if isinstance(column.time, str):
            roles.why[column.name] = f"`visits` puts it at the time in {quoted(column.time)}"
            roles.why[column.time] = "it has the time of a visit"
        else:
            roles.why[column.name] = f"`visits` puts it at time {column.time:g}"
    wanted = ["entry", "follow_up"]
    if any(column.event is None for column in roles.counts):
        wanted.append("event")
    _assign(roles, wanted, beside="visits")
    if roles.rows.subject_count == len(table.frame) and _may_describe_subjects(roles):
        roles.release("event")
    if "subject" not in roles.columns:
        if "event" in roles.columns:
            _require(roles, ["subject"])
        table.notes.append("No column names the subjects, so each row is one. If that is wrong, set `subject`.")


def _by_visit(roles: Roles) -> None:
    rows = roles.rows
    options = rows.options
    counts = list(dict.fromkeys(names.named_column(rows.table, name, "counts") for name in as_list(options.counts)))
    roles.why |= dict.fromkeys(counts, "named with `counts`")
    wanted = [role for role in names.ROLES if not counts or role not in ("event", "count")]
    _assign(roles, wanted, beside="counts")
    _take_time_as_end(roles)
    _require(roles, ["subject", "end"])
    for role in ("start", "end"):
        if role in roles.columns:
            read_visit_labels(rows, roles.columns[role])
    _release_doubtful_roles(roles)
    origin = _origin_column(rows.table, options)
    if origin:
        roles.why.setdefault(origin, "named with `origin`")
    if not options.cumulative:
        _find_numbering(roles)

    is_named = bool(counts or options.count)
    if "count" in roles.columns:
        counts = [roles.columns["count"]]
    counts = counts or _unnamed_counts(roles)
    lists_only_events = options.subjects is not None and not any((rows.values(name) == 0).any() for name in counts)
    if (roles.terminal or lists_only_events) and "follow_up" not in roles.columns:
        _take_follow_up(roles, ["follow_up"])
    if not counts:
        _take_start_as_entry(roles)
        return
    if len(counts) == 1 and "event" not in roles.columns:
        status.refuse_codes(rows, counts[0], roles.columns["end"], roles.terminal, is_named)
        if roles.why[counts[0]] == _INFERRED:
            _refuse_event_log(roles, counts[0])
    numbering = [name for name, reason in roles.why.items() if reason == NUMBERING]
    if numbering:
        rows.table.notes.append(f"{listing(numbering)} only numbers the rows or visits, and holds no counts.")
    if "event" in roles.columns:
        roles.counts = [CountColumn(roles.columns["count"], None)]
    else:
        roles.counts = [CountColumn(name, name) for name in counts]
        roles.columns.pop("count", None)


def _find_numbering(roles: Roles) -> None:
    rows = roles.rows
    is_undated = is_blank(rows.table.frame[roles.columns["end"]])  # A subject with no events has no number either.
    dated = ~is_undated if is_undated.any() else slice(None)
    for name in roles.free_in_rows:
        if is_numbering(rows.values(name)[dated], rows.codes[dated]):
            roles.why[name] = NUMBERING


def _take_time_as_end(roles: Roles) -> None:
    """A formula's `time` is a covariate only where another column gives the visits' real times."""
    name = next((name for name in roles.declared if name.casefold() == TIME), None)
    if name is None or "subject" not in roles.columns:
        return
    if "end" in roles.columns:
        end = roles.columns["end"]
        is_numbered = roles.why[end] == BY_NAME and names.key(end) in names.VISIT_NUMBERS
        if not is_numbered or not roles.rows.varies(name):
            return
        roles.release("end")
    roles.assign("end", name, BY_NAME)


def _release_doubtful_roles(roles: Roles) -> None:
    """A name alone gave these their roles, and the rest of the table may speak against it."""
    columns = roles.columns
    options = roles.rows.options
    if roles.why.get("AVAL") == BY_NAME and "CNSR" in roles.free:  # ADaM's form for times to events.
        raise InputError(f"{roles.rows.table.source}: beside 'CNSR', 'AVAL' holds times. Name it with `end`.")
    if "event" in columns and options.event is None and not _holds_event_types(roles):
        roles.release("event")
    is_one_of_several = "count" in columns and names.key(columns["count"]) not in ("count", "counts", "aval")
    if is_one_of_several and options.count is None and "event" not in columns:
        roles.release("count")  # Such as `n` or `cases`.
    if "event" in columns:
        _set_aside_restated_status(roles)


def _set_aside_restated_status(roles: Roles) -> None:
    """A status that is 1 just where a row has an event type, and 0 on last rows that have none, adds nothing."""
    rows = roles.rows
    types = rows.labels(roles.columns["event"])
    has_type = ~types.cat.categories.map(plain).isin(status.NO_EVENT)[types.cat.codes]
    if has_type.all() or not rows.is_last(roles.columns["end"])[~has_type].all():
        return
    if "count" in roles.columns and np.array_equal(rows.values(roles.columns["count"]), has_type):
        roles.release("count")
    for name in roles.free_in_rows:
        if np.array_equal(rows.values(name), has_type):
            roles.why[name] = "it only says whether a row has an event type"


def _may_describe_subjects(roles: Roles) -> bool:
    """Whether only a vague name made a column the event types, and no subject has two of its values."""
    name = roles.columns.get("event")
    if name is None or not roles.has_vague_name(name):
        return False
    return roles.rows.table.frame[name].nunique() > 1 and not roles.rows.varies(name)


def _may_describe_visits(roles: Roles) -> bool:
    """The same for a visit: none has two of its values, though the zeros show that every type would have a row."""
    rows = roles.rows
    name = roles.columns["event"]
    if not roles.has_vague_name(name) or rows.table.frame[name].nunique() == 1:
        return False
    visits = rows.table.frame[[roles.columns["subject"], roles.columns["end"]]]
    counts = rows.values(roles.columns["count"])
    each_has_events = np.bincount(rows.labels(name).cat.codes, counts > 0).all()  # Or else it marks missed visits.
    return bool(each_has_events and (counts > 1).any() and (counts == 0).any() and not visits.duplicated().any())


def _holds_event_types(roles: Roles) -> bool:
    rows = roles.rows
    name = roles.columns["event"]
    column = rows.table.frame[name]
    if roles.has_vague_name(name) and "follow_up" not in roles.columns:
        was_excluded_by = name in rows.table.flags and "count" not in roles.columns
        marks_visits = was_excluded_by or says_unobserved(rows, name).any()
        if marks_visits and ("count" in roles.columns or _possible_counts(roles, but=None)):
            return False
    if "count" not in roles.columns and _may_describe_subjects(roles) and _possible_counts(roles, but=None):
        return False
    if "count" not in roles.columns:  # In id,time,event it holds counts, and in id,start,stop,event a status.
        is_text = rows.numbers.read(column[rows.is_listed]).unreadable.mean() > MOST
        return bool(is_text or (np.isnan(rows.values(name)).all() and column.notna().any()))
    if _may_describe_subjects(roles) or _may_describe_visits(roles):
        raise InputError(
            f"{rows.table.source}: column {quoted(name)} could hold event types or a covariate. Name it "
            "with `event` or `covariates`."
        )
    return True


def _unnamed_counts(roles: Roles) -> list[str]:
    """The columns of counts, where no name gave them. There are none if the rows themselves are the events."""
    rows = roles.rows
    columns = roles.columns
    name = None if "event" in columns else _status_column(roles)
    if name and not _is_event_types(roles, name):
        roles.why[name] = "it is 1 where a row ends at an event"
        return [name]
    if name:
        roles.assign("event", name, "it says how each row ends")
    if roles.terminal and roles.terminal.column:
        roles.why.setdefault(roles.terminal.column, "named with `terminal`")
    if "follow_up" not in columns:
        _find_follow_up(roles)
    _find_closing_rows(roles)
    if roles.closing_labels or roles.censoring_flag:
        return []
    if "follow_up" in columns and rows.options.event_times is not False:
        return []

    counts = [] if "event" in columns else infer_counts(rows, columns["end"], roles.free_in_rows, roles.why)
    roles.why |= dict.fromkeys(counts, _INFERRED)
    if not counts:
        _explain_missing_counts(roles)
        _require(roles, ["count"])
    return counts


def _explain_missing_counts(roles: Roles) -> None:
    """The rows may well be events, and only a doubt about another column keeps them from being read so."""
    rows = roles.rows
    table = rows.table
    end = table.frame[roles.columns["end"]]
    if rows.numbers.read(end).ambiguous.any():
        problems = Problems(table.source, rows.subjects, table)
        rows.numbers.checked(end, problems, "Give the time as a number.")
        problems.raise_if_any()
    rivals = _possible_counts(roles, but=None) if "event" in roles.columns else []
    if rivals:
        raise InputError(
            f"{table.source}: it is unclear whether {listing(rivals)} holds counts, or each row is one event. Name "
            "the counts with `count`, or the other columns with `covariates`. If "
            f"{quoted(roles.columns['event'])} holds no event types, name it with `covariates`."
        )


def _status_column(roles: Roles) -> str | None:
    """Visits may have a status too, such as ongoing or completed. Their counts are then in other columns."""
    rows = roles.rows
    end = roles.columns["end"]
    name = status.find_status(rows, end, roles.free_in_rows, roles.terminal)
    if name is None:
        return None
    if roles.terminal is None and status.end_at_events(rows.values(name), rows.is_last(end)):
        return name
    if "follow_up" in roles.columns and not _rows_reach_follow_up(roles):
        return None
    rivals = _possible_counts(roles, but=name)
    if not rivals:
        return name
    if roles.terminal is None:
        return None
    raise InputError(
        f"{rows.table.source}: column {quoted(name)} may say which rows end at an event, or {listing(rivals)} may hold "
        "counts at visits. Set `event_times` for the first, or name the counts with `counts`."
    )


def _possible_counts(roles: Roles, but: str | None) -> list[str]:
    rows = roles.rows
    if rows.options.event_times:
        return []
    found = []
    for name in roles.free_in_rows:
        values = rows.values(name)[rows.is_listed]
        known = values[np.isfinite(values)]
        has_other_name = names.has_covariate_name(name) or names.has_time_name(name) or names.has_death_name(name)
        marks_death = roles.terminal is not None and name == roles.terminal.column
        if name == but or marks_death:
            continue
        if has_other_name or not len(known) or (known % 1).any() or not rows.varies(name):
            continue
        # What describes an event, such as its size, is empty on the rows that have none.
        if known.min() == 0 or len(known) > len(values) - rows.subject_count / 2:
            found.append(name)
    return found


def _find_closing_rows(roles: Roles) -> None:
    """Every row may be an event, except those that a flag or a label marks as the end of follow-up."""
    rows = roles.rows
    end = roles.columns["end"]
    if rows.options.event_times is False or np.isnan(rows.times(end)[rows.is_listed]).any():
        return
    if "follow_up" in roles.columns and not _rows_reach_follow_up(roles):
        return
    flag = status.find_censoring_flag(rows, end, roles.free_in_rows)
    if _possible_counts(roles, but=flag):
        return
    if "event" in roles.columns:
        roles.closing_labels = status.closing_labels(rows, roles.columns["event"], end, roles.terminal)
    if flag and not roles.closing_labels:
        roles.censoring_flag = flag
        roles.why[flag] = "it is 1 at the end of follow-up, and 0 at an event"


def _is_event_types(roles: Roles, status_column: str) -> bool:
    """Words are. So are several codes, once `terminal` has said that the column holds codes."""
    rows = roles.rows
    if not status.has_several_events(rows, status_column, roles.terminal):
        return False
    is_text = rows.numbers.read(rows.table.frame[status_column]).unreadable.mean() > _SHARE_OF_WORDS
    return bool(is_text or (roles.terminal and roles.terminal.values))


def _rows_reach_follow_up(roles: Roles) -> bool:
    rows = roles.rows
    last_times = rows.greatest(rows.times(roles.columns["end"]))
    return bool((last_times == rows.greatest(rows.times(roles.columns["follow_up"]))).mean() > MOST)


def _find_follow_up(roles: Roles) -> None:
    """A column for the end of follow-up, if the rows are events: no other column could hold their counts."""
    rows = roles.rows
    options = rows.options
    if options.event_times is False or "start" in roles.columns:
        return
    if not any(names.has_name_of(name, "follow_up") or names.has_name_of(name, "end") for name in roles.free):
        return
    varying = [rows.values(name) for name in roles.free_in_rows if rows.varies(name)]
    if any((values == 0).any() for values in varying):
        return
    are_events = options.event_times or options.resume or options.event_id or "event" in roles.columns
    numbers = [values[np.isfinite(values)] for values in varying]
    if are_events or not any(len(each) and (each % 1 > 0).mean() <= FRACTIONS_OF_A_MEASURE for each in numbers):
        _take_follow_up(roles, ["follow_up", "end"])


def _take_follow_up(roles: Roles, named_like: list[str]) -> None:
    """A column that is constant within subjects, and has a usual name of one of these roles."""
    for role in named_like:
        steady = [name for name in roles.free if names.has_name_of(name, role) and not roles.rows.varies(name)]
        name = names.best_of(names.tiers_for(role, steady), "follow_up", roles.rows.table.source)
        if name:
            roles.assign("follow_up", name, "by its name, and it is constant within subjects")
            return


def _take_start_as_entry(roles: Roles) -> None:
    """With a row for each event, a start is that of follow-up. One that changes belongs to an episode."""
    if not roles.is_log or "start" not in roles.columns:
        return
    start = roles.columns["start"]
    if roles.rows.varies(start) or "entry" in roles.columns:
        raise InputError(
            f"{roles.rows.table.source}: each row is one event, so {quoted(start)} and {quoted(roles.columns['end'])} "
            "may be the onset and the end of an episode. Name the onset with `end`, and the episode's end with "
            "`resume` if the subject is not at risk until then. Name a column that is neither with `covariates`."
        )
    roles.assign("entry", roles.release("start"), "by its name, and it is constant within subjects")


def _refuse_event_log(roles: Roles, name: str) -> None:
    """With a row for each event, what looks like a count is something about the event, such as its severity."""
    rows = roles.rows
    if rows.options.event_times is not None or "start" in roles.columns or names.has_name_of(name, "count"):
        return
    values = rows.values(name)
    times = rows.table.frame[roles.columns["end"]]
    if lacks_zeros(values[np.isfinite(values)]) and times.nunique() > len(times) / _ROWS_AT_A_TIME:
        raise InputError(
            f"{rows.table.source} seems to have one row per event: its times are irregular, and {quoted(name)} is "
            f"never 0. {LOG_ADVICE} If that column does hold counts, name it with `count`."
        )


def _require(roles: Roles, needed: list[str]) -> None:
    table = roles.rows.table
    words = {"subject": "subject", "end": "visit's time (the interval's end)", "count": "count"}
    missing = [role for role in needed if role not in roles.columns]
    if not missing:
        return
    advice = ""
    if "count" in missing:
        advice = f" If a column has words for how each row ends, such as yes and no, name it with `event`. {LOG_ADVICE}"
    elif "end" in missing:
        advice = _advice_on_time(table)
    wanted = "; nor for ".join(f"the {words[role]}: name it with `{role}`" for role in missing)
    raise InputError(f"{table.source} has no column for {wanted}.{advice} Its columns are {listing(table.frame, 30)}.")


def _advice_on_time(table: Table) -> str:
    names_here = [name for name in table.frame if name not in table.subject_columns]
    matches = [re.fullmatch(r"(.*?\D)([ _.-]?)\d+", name) for name in names_here]
    numbered = [match for match in matches if match]
    if len(numbered) > 1:
        stems = {match[1] for match in numbered}
        stem = stems.pop() if len(stems) == 1 else "{event}"
        pattern = quoted(f"{stem}{numbered[0][2]}{{time}}")
        advice = f" If it has a row for each subject and a column for each visit, set `visits`, perhaps to {pattern}."
        if any(names.has_name_of(name, "follow_up") for name in names_here):
            advice += " If those columns hold the times of events, and not counts, give each event a row of its own."
        return advice
    dated = [name for name in names_here if holds_dates(table.frame[name])]
    if dated:
        return f" With a row for each event, that is the event's date. There are dates in {listing(dated)}."
    return ""
