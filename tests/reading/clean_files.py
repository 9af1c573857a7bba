"""Simulated files with nothing wrong in them, of many sizes, levels and shapes."""

import numpy as np
import pandas as pd


def clean_file(seed):
    """A table, and its number of events."""
    rng = np.random.default_rng(seed)
    subjects = int(10 ** rng.uniform(1, 2.8))
    shape = 10 ** rng.uniform(-0.3, 1.5)
    arm = rng.choice(["drug", "placebo"], subjects)
    risk = rng.gamma(shape, 1 / shape, subjects) * np.where(arm == "drug", 0.7, 1)
    make = _events if seed % 4 == 0 else _visits
    table, total = make(rng, risk)
    table["arm"] = arm[table["id"] - 1]
    if rng.random() < 0.2:
        table = table.sample(frac=1, random_state=seed)
    return table, total


def _visits(rng, risk):
    visits = rng.integers(1, 13)
    gaps = np.full((len(risk), visits), 30.0)
    if rng.random() < 0.5:
        gaps = np.ceil(rng.gamma(rng.choice([2, 10]), 1, gaps.shape) * 15)
    ends = gaps.cumsum(axis=1)
    attends = np.ones(gaps.shape, bool)
    if rng.random() < 0.5:
        attends = np.arange(visits) < rng.integers(1, visits + 1, (len(risk), 1))
    subject, _ = np.nonzero(attends)
    table = pd.DataFrame({"id": subject + 1, "day": ends[attends]})
    types = ["cough", "rash", "fever"][: rng.integers(1, 4)]
    for name in types:
        b = rng.uniform(0.5, 1.6)
        means = np.diff((ends / ends.mean()) ** b, prepend=0) * risk[:, None]
        table[name] = rng.poisson(10 ** rng.uniform(-1, 2.2) * means / means.mean())[attends]
    total = table[types].to_numpy().sum()
    if rng.random() < 0.3:
        table["start"] = (ends - gaps)[attends]
    if rng.random() < 0.3:
        table = table.melt(table.columns.drop(types), var_name="event", value_name="count")
    return table, total


def _events(rng, risk):
    until = np.ceil(rng.uniform(100, 700, len(risk)) if rng.random() < 0.7 else 20 + rng.exponential(300, len(risk)))
    b = rng.uniform(0.6, 1.6)
    numbers = rng.poisson(10 ** rng.uniform(-0.3, 1.1) * risk * (until / 400) ** b)
    subject = np.repeat(np.arange(len(risk)), numbers)
    days = (until[subject] * rng.random(len(subject)) ** (1 / b)).round(2)
    events = pd.DataFrame({"id": subject + 1, "day": days}).sort_values(["id", "day"])
    people = pd.DataFrame({"id": np.arange(len(risk)) + 1, "follow_up": until})
    if rng.random() < 0.5:
        return people.merge(events, how="left"), len(events)
    closings = people.rename(columns={"follow_up": "day"}).assign(status=0)
    rows = pd.concat([events.assign(status=1), closings]).sort_values(["id", "day"], ignore_index=True)
    return rows, len(events)
