"""The survey's answers → fractures by age band, and colds against activity.

Ages at fracture are recalled, often decades later.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, listing

SITES = {"wrist": "B", "spine": "C", "hip": "A"}  # The letter that ends each site's questions.
AGE_BANDS = (0, 20, 35, 50)  # Every respondent is 50 or over, so all were at risk throughout.

# The survey's codes. "Refused" is a run of sevens and "don't know" of nines, as long as the question needs.
YES = 1
NO = 2
_AGED_50_OR_OVER = 2
_REFUSED_NUMBER = 7777
_REFUSED_AGE = 77777

# The screening question, days a week and minutes a day.
_ACTIVITIES = [
    ("PAQ605", "PAQ610", "PAD615"),  # Vigorous work.
    ("PAQ620", "PAQ625", "PAD630"),  # Moderate work.
    ("PAQ635", "PAQ640", "PAD645"),  # Walking or cycling.
    ("PAQ650", "PAQ655", "PAD660"),  # Vigorous leisure.
    ("PAQ665", "PAQ670", "PAD675"),  # Moderate leisure.
]
_ILLNESSES = {"HSQ500": "head or chest cold", "HSQ520": "flu, pneumonia or ear infection"}


def _require(answers: pd.DataFrame, columns: list[str], file: str) -> None:
    missing = [name for name in columns if name not in answers]
    if missing:
        raise InputError(f"The NHANES file {file} has no column {listing(missing)}. Check that it is the right file.")


def activity_hours(activity: pd.DataFrame) -> pd.Series:
    """Weekly hours, which are unknown if any part was refused, not known or not asked."""
    _require(activity, [name for names in _ACTIVITIES for name in names], "on physical activity")
    hours = pd.Series(0.0, index=activity.index, name="activity_hours")
    for screening, days_question, minutes_question in _ACTIVITIES:
        days = activity[days_question].where(activity[days_question] <= 7)
        minutes = activity[minutes_question].where(activity[minutes_question] < _REFUSED_NUMBER)
        reported = (days * minutes / 60).where(activity[screening] == YES)
        hours += reported.mask(activity[screening] == NO, 0)
    return hours


def fractures(bones: pd.DataFrame, activity: pd.DataFrame, people: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The plain long form, and how many people each step excludes."""
    questions = [f"{question}{letter}" for question in ("OSQ010", "OSQ020") for letter in SITES.values()]
    _require(bones, questions, "P_OSQ")
    _require(people, ["RIAGENDR", "WTINTPRP", "SDMVSTRA", "SDMVPSU"], "P_DEMO")

    included = pd.Series(True, index=bones.index)
    steps = []
    for criterion, met in _inclusion_criteria(bones).items():
        excluded = included & ~met
        included = included & met
        steps.append((criterion, int(excluded.sum()), int(included.sum())))
    bones = bones[included]

    subjects = _covariates(activity, people).reindex(bones.index)
    unknown = subjects["activity_hours"].isna().sum()
    steps.append((f"Activity is unknown for {unknown} of these, who stay in", 0, len(subjects)))

    panel = _counts_by_age_band(bones).join(subjects)
    panel = panel.rename_axis("subject").reset_index().sort_values(["subject", "event", "start"])
    return panel, pd.DataFrame(steps, columns=["step", "excluded", "remaining"])


def _ages_at_fracture(bones: pd.DataFrame, letter: str) -> pd.DataFrame:
    """A column for the first, second, … fracture at one site."""
    ages = bones.filter(regex=f"^OSD030{letter}[A-Z]$")
    return ages.where(ages < _REFUSED_AGE)


def _dated_fractures(bones: pd.DataFrame, letter: str) -> pd.Series:
    """How many of each person's fractures at one site can be placed in an age band, or beyond them all."""
    ages = _ages_at_fracture(bones, letter)
    # Those who gave no age were asked whether they were under 50. If not, the fracture lies beyond every band.
    follow_ups = bones.reindex(columns=ages.columns.str.replace("OSD030", "OSQ040"))
    beyond_bands = (follow_ups == _AGED_50_OR_OVER).to_numpy()
    return (ages.notna() | beyond_bands).sum(axis=1)


def _inclusion_criteria(bones: pd.DataFrame) -> dict[str, pd.Series]:
    """Who meets each, in the order in which they are applied."""
    ever = pd.DataFrame({site: bones[f"OSQ010{letter}"] for site, letter in SITES.items()})
    reported = pd.DataFrame({site: bones[f"OSQ020{letter}"] for site, letter in SITES.items()})
    dated = pd.DataFrame({site: _dated_fractures(bones, letter) for site, letter in SITES.items()})
    number_known = (ever == NO) | (reported < _REFUSED_NUMBER)
    all_dated = (ever == NO) | (dated == reported)
    return {
        "Answered the osteoporosis questionnaire (aged 50 and over)": pd.Series(True, index=bones.index),
        "Said yes or no to a fracture at each of the three sites": ever.isin([YES, NO]).all(axis=1),
        "Knew how many fractures there were": number_known.all(axis=1),
        "Gave an age for every fracture, or said that it came at 50 or later": all_dated.all(axis=1),
    }


def _covariates(activity: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "activity_hours": activity_hours(activity).round(4),
            "sex": people["RIAGENDR"].map({1: "male", 2: "female"}),
            "interview_weight": people["WTINTPRP"],
            "sampling_unit": 10 * people["SDMVSTRA"] + people["SDMVPSU"],  # Units are numbered within each stratum.
            "stratum": people["SDMVSTRA"],
        }
    )


def _counts_by_age_band(bones: pd.DataFrame) -> pd.DataFrame:
    frames = []
    for site, letter in SITES.items():
        ages = _ages_at_fracture(bones, letter)
        for start, end in pairwise(AGE_BANDS):
            in_band = (ages >= start) & (ages < end)
            frames.append(pd.DataFrame({"event": site, "start": start, "end": end, "count": in_band.sum(axis=1)}))
    return pd.concat(frames)


def illness_by_activity(health: pd.DataFrame, activity: pd.DataFrame) -> pd.DataFrame:
    """Yes/no answers about the past 30 days, asked once. They are not counts, and cannot be fitted.

    Activity is "unknown" mostly for those who were not asked about it: that questionnaire was for adults.
    """
    _require(health, list(_ILLNESSES), "HSQ_J")
    labels = ["none", "over 0 to 2.5", "over 2.5 to 10", "over 10"]
    hours = activity_hours(activity).reindex(health.index)
    band = pd.cut(hours, bins=[-np.inf, 0, 2.5, 10, np.inf], labels=labels)
    band = band.cat.add_categories("unknown").fillna("unknown").rename("weekly_activity_hours")
    frames = []
    for code, illness in _ILLNESSES.items():
        answers = pd.DataFrame({"yes": health[code] == YES, "no": health[code] == NO})
        table = answers.groupby(band, observed=False).sum().reset_index()
        frames.append(pd.DataFrame({"yes_no_question": f"{illness} in the past 30 days", **table}))
    table = pd.concat(frames, ignore_index=True)
    return table.assign(share_yes=table["yes"] / (table["yes"] + table["no"]))
