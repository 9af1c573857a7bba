"""The names that columns usually have."""

import re
from typing import NamedTuple

from paneldpd.errors import InputError, column_hint, listing, quoted
from paneldpd.reading.table import Table, as_text

ROLES = ("subject", "event", "start", "end", "count", "entry", "follow_up", "resume")
VISIT_NUMBERS = ("visit", "visitnumber", "visitno")
VISIT_NAMES = ("avisit", "redcapeventname", "eventname")  # ADaM's, and those of REDCap's raw and labelled exports.
REDCAP_COLUMNS = ("redcapeventname", "redcaprepeatinstance", "eventname", "repeatinstance")

# For each role, tiers of names. A name in an earlier tier wins, and a tie is the user's to break.
_USUAL = {
    "subject": [
        "subject",
        "id subjectid subjid usubjid patient patientid patid pid participant participantid person personid "
        "individual seqn",
        "recordid",
    ],
    "event": ["event", "eventtype", "type outcome", "paramcd"],
    "count": ["count", "counts n nevents numevents eventcount events cases", "aval"],
    "start": ["start", "tstart starttime startdate startday begin from"],
    "end": [
        "end",
        "stop tstop endtime stoptime enddate stopdate endday to",
        "time visittime obstime t",
        "date visitdate dateofvisit day days week weeks month months quarter year years visitday",
        " ".join(VISIT_NUMBERS),
        "ady studyday",
        " ".join(VISIT_NAMES),
        "avisitn",
    ],
    "entry": [
        "entry entrydate entrytime enrolled enrolment enrollment enroldate baselinedate",
        "enrolldate enrolmentdate enrollmentdate dateofenrolment dateofenrollment",
    ],
    "follow_up": [
        "followup followuptime followupend followupdays endoffollowup futime fu censor censortime exit exitdate"
    ],
}
_KNOWN = {name for tiers in _USUAL.values() for tier in tiers for name in tier.split()}
_COVARIATE = re.compile(
    r"age|sex|gender|male|female|trt(\d*[pa]n?)?|treat.*|arm|group|dose.*|drug|site|centre|center|weight|height|bmi|"
    r"active|placebo|control|intervention|exposed|smok.*|exposure|offset|season|total|sum|pop|population|.*(score|atrisk|duration)"
)
_CODE = re.compile(r"(?i:.+[ _.](id|code))|.*[a-z](ID|Id|Code)")
_TIME_WORD = re.compile(r"(?i)day|date|time|week|month|year|dy$|dt$")
_COUNT_WORD = re.compile(r"(?i)^(n|no|nr|num|number)[ _.]|(^|[ _.])counts?$")
_DEATH_WORD = re.compile(r"(?i)death|died|dead\b|deceased|^dth")


class CountColumn(NamedTuple):
    name: str
    event: str | None  # None if the column of event types says.
    time: float | str | None = None  # With a row for each subject: the visit's time, or the column that has it.


def key(name: str) -> str:
    """A name without its case, separators and a unit in brackets."""
    return re.sub(r"[\s_.\-]|\(.*\)$", "", name).casefold()


def is_usual(name: str) -> bool:
    return key(name) in _KNOWN


def has_name_of(name: str, role: str) -> bool:
    return any(key(name) in tier.split() for tier in _USUAL[role])


def has_covariate_name(name: str) -> bool:
    return bool(_COVARIATE.fullmatch(key(name)) or _CODE.fullmatch(name))


def has_time_name(name: str) -> bool:
    return bool(_TIME_WORD.search(name))


def has_count_name(name: str) -> bool:
    return has_name_of(name, "count") or bool(_COUNT_WORD.search(name))


def has_death_name(name: str) -> bool:
    return bool(_DEATH_WORD.search(name))


def tiers_for(role: str, candidates: list[str]) -> list[list[str]]:
    """The candidates with a usual name for the role, grouped from the likeliest down."""
    tiers = [[name for name in candidates if key(name) in tier.split()] for tier in _USUAL[role]]
    return [tier for tier in tiers if tier]


def best_of(tiers: list[list[str]], role: str, source: str) -> str | None:
    if not tiers:
        return None
    if len(tiers[0]) > 1:
        raise InputError(
            f"{source}: any of the columns {listing(tiers[0])} could be the {role}. Name one with `{role}`."
        )
    return tiers[0][0]


def find_column(table: Table, name: object) -> str | None:
    """Letter case matters only where it tells two columns apart."""
    text = as_text(name)
    if text in table.frame:
        return text
    matches = [column for column in table.frame if column.casefold() == text.casefold()]
    return matches[0] if len(matches) == 1 else None


def named_column(table: Table, name: object, option: str | None) -> str:
    """The column that an option names."""
    found = find_column(table, name)
    text = as_text(name)
    table.require_usable(found or text)
    if found is None:
        columns = list(table.frame)
        purpose = f" for `{option}`" if option else ""
        raise InputError(
            f"{table.source} has no column {quoted(text)}{purpose}.{column_hint(text, columns)} Its "
            f"columns are {listing(columns, 30)}."
        )
    return found
