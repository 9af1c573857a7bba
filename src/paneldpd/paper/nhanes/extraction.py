"""The survey's answers → fractures by age band, and colds against activity.

Ages at fracture are recalled, often decades later.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, listing

SITES = {"wrist": "B", "spine": "C", "hip": "A"}
AGE_BANDS = (0, 20, 35, 50)  # Every respondent is 50 or over, so all were at risk throughout.
YES, NO = 1, 2
_FROM_50 = 2

# Screening question, days a week and minutes a day: work (vigorous, moderate), travel, leisure (vigorous, moderate).
_ACTIVITIES = [(f"PAQ{first}", f"PAQ{first + 5}", f"PAD{first + 10}") for first in (605, 620, 635, 650, 665)]
_ILLNESSES = {"HSQ500": "head or chest cold", "HSQ520": "flu, pneumonia or ear infection"}


def _require(answers: pd.DataFrame, columns: list[str], file: str) -> None:
    if missing := [name for name in columns if name not in answers]:
        raise InputError(f"The NHANES file {file} has no column {listing(missing)}. Check that it is the right file.")


def activity_hours(activity: pd.DataFrame) -> pd.Series:
    """Weekly hours, which are unknown if any part was refused, not known or not asked."""
    _require(activity, [name for names in _ACTIVITIES for name in names], "on physical activity")
    hours = pd.Series(0.0, activity.index, name="activity_hours")
    for screening, days, minutes in _ACTIVITIES:
        reported = activity[days].where(activity[days] <= 7) * activity[minutes].where(activity[minutes] < 7777) / 60
        hours += reported.where(activity[screening] == YES).mask(activity[screening] == NO, 0)
    return hours


def fractures(bones: pd.DataFrame, activity: pd.DataFrame, people: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The plain long form, and how many people each step excludes."""
    _require(bones, [f"OSQ0{question}0{letter}" for question in (1, 2) for letter in SITES.values()], "P_OSQ")
    _require(people, ["RIAGENDR", "WTINTPRP", "SDMVSTRA", "SDMVPSU"], "P_DEMO")
    ages = {
        site: bones.filter(regex=f"^OSD030{letter}[A-Z]$").where(lambda age: age < 77777)
        for site, letter in SITES.items()
    }
    ever = pd.DataFrame({site: bones[f"OSQ010{letter}"] for site, letter in SITES.items()})
    times = pd.DataFrame({site: bones[f"OSQ020{letter}"] for site, letter in SITES.items()})
    # Those who gave no age were asked whether they were under 50. If not, the fracture lies beyond every band.
    late = {
        site: bones.reindex(columns=own.columns.str.replace("OSD030", "OSQ040")) == _FROM_50
        for site, own in ages.items()
    }
    dated = pd.DataFrame({site: (own.notna() | late[site].to_numpy()).sum(axis=1) for site, own in ages.items()})
    conditions = {
        "Answered the osteoporosis questionnaire (aged 50 and over)": pd.Series(True, bones.index),
        "Said yes or no to a fracture at each of the three sites": ever.isin([YES, NO]).all(axis=1),
        "Knew how many fractures there were": ((ever == NO) | (times < 7777)).all(axis=1),
        "Gave an age for every fracture, or said that it came at 50 or later": ((ever == NO) | (dated == times)).all(
            axis=1
        ),
    }
    kept, steps = pd.Series(True, bones.index), []
    for step, met in conditions.items():
        steps.append((step, int((kept & ~met).sum()), int((kept & met).sum())))
        kept &= met

    subjects = pd.DataFrame(
        {
            "activity_hours": activity_hours(activity).round(4),
            "sex": people["RIAGENDR"].map({1: "male", 2: "female"}),
            "interview_weight": people["WTINTPRP"],
            "sampling_unit": 10 * people["SDMVSTRA"] + people["SDMVPSU"],  # Units are numbered within each stratum.
        }
    )
    subjects = subjects.reindex(bones.index[kept])
    steps.append(
        (f"Activity is unknown for {subjects['activity_hours'].isna().sum()} of these, who stay in", 0, len(subjects))
    )
    cells = [
        pd.DataFrame(
            {"event": site, "start": start, "end": end, "count": ((own[kept] >= start) & (own[kept] < end)).sum(axis=1)}
        )
        for site, own in ages.items()
        for start, end in pairwise(AGE_BANDS)
    ]
    panel = (
        pd.concat(cells).join(subjects).rename_axis("subject").reset_index().sort_values(["subject", "event", "start"])
    )
    return panel, pd.DataFrame(steps, columns=["step", "excluded", "remaining"])


def illness_by_activity(health: pd.DataFrame, activity: pd.DataFrame) -> pd.DataFrame:
    """Yes/no answers about the past 30 days, asked once. They are not counts, and cannot be fitted.

    Activity is "unknown" mostly for those who were not asked about it: that questionnaire was for adults.
    """
    _require(health, list(_ILLNESSES), "HSQ_J")
    bands = ["none", "over 0 to 2.5", "over 2.5 to 10", "over 10"]
    hours = activity_hours(activity).reindex(health.index)
    band = pd.cut(hours, [-np.inf, 0, 2.5, 10, np.inf], labels=bands).cat.add_categories("unknown").fillna("unknown")
    frames = []
    for code, illness in _ILLNESSES.items():
        answers = pd.DataFrame({"yes": health[code] == YES, "no": health[code] == NO})
        table = answers.groupby(band.rename("weekly_activity_hours"), observed=False).sum().reset_index()
        frames.append(pd.DataFrame({"yes_no_question": f"{illness} in the past 30 days", **table}))
    table = pd.concat(frames, ignore_index=True)
    return table.assign(share_yes=table["yes"] / (table["yes"] + table["no"]))
