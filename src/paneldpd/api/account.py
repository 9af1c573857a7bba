"""How a file was understood: for `paneldpd check` to print, and for `paneldpd init` to write down."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from paneldpd.design.formula import as_written
from paneldpd.errors import InputError, listing, quoted
from paneldpd.panel import Panel
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns.names import has_covariate_name
from paneldpd.reading.observations.settling import settle_roles
from paneldpd.reading.reader import to_panel
from paneldpd.reading.roles import Roles
from paneldpd.reading.subjects import load_study

_FEW_LEVELS = 6
_MOST_COVARIATES = 12
_OUTCOME = re.compile("^(eos|eot|dcs|dct|dth)|complete[dr]|discontinu|withdr[ae]w|drop_?out", re.IGNORECASE)
_CLUSTER = re.compile("clinic|site|cent(re|er)|hospital|cluster|school|psu", re.IGNORECASE)
_SHOWN = 24  # Of the first subject's rows.


def account(source: Any, options: ReadOptions) -> Iterator[str]:
    """Paragraphs as the steps finish, so that the roles show even if a later step fails."""
    table = load_study(source, options)
    roles = settle_roles(table, options)
    role_of = {name: role for role, name in reversed(roles.columns.items())}
    role_of |= {column.name: "counts" for column in roles.counts}
    rows = [("Column", "Role", "Why")]
    for name in table.frame:
        rows.append((name, role_of.get(name, "other"), roles.why.get(name, "it has no role, so it can be a covariate")))
    width = max(len(name) for name, _, _ in rows)
    yield "\n".join(f"{name:{width}}  {role:9}  {why}" for name, role, why in rows)

    panel = to_panel(roles)
    data = panel.data
    first_subject = data["subject"].iloc[np.argmin(data.index.where(data.index > 0, np.inf))]
    first = data[data["subject"] == first_subject]
    yield f"The first subject's intervals:\n{first.to_string(index=False, max_rows=_SHOWN, float_format='{:g}'.format)}"
    yield repr(panel)


def starter_for(starter: str, path: str, given: dict[str, Any]) -> tuple[str, list[str]]:
    """The starter configuration with the file and its roles filled in, and what is still in doubt."""
    starter = starter.replace("data: null", f"data: {_yaml(path)}", 1)
    settings = dict(given)
    others: list[str] = []
    try:
        options = ReadOptions(**given)
        roles, doubts = _proposed_roles(path, options)
        others = roles.others
        settings = dict(roles.columns)
        if roles.counts and "count" not in roles.columns and options.visits is None and options.count is None:
            settings["counts"] = [column.name for column in roles.counts]
        settings |= given
        panel = to_panel(roles)
        outcomes = _outcomes(panel)
        others = [name for name in others if name not in outcomes]
        starter = _with_own_examples(starter, panel, outcomes)
        doubts += [f"Warning: {text}" for text in panel.warnings]
    except InputError as error:
        doubts = [f"To settle under `read` in config.yaml: {error}"]
    if settings:
        lines = [f"  {key}: {_yaml(value)}" for key, value in settings.items()]
        if others:
            lines.append(f"# Other columns, which can be covariates: {_yaml(others)}")
        block = "\n".join(
            ["# How it is read. Confirm these roles; `paneldpd check` gives the reasons.", "read:", *lines, ""]
        )
        starter = re.sub(r"# How to read it.*\n(#.*\n)+", lambda _: block, starter)
    return starter, doubts


def _proposed_roles(path: str, options: ReadOptions) -> tuple[Roles, list[str]]:
    """Where the reader asks about a column such as `arm`, propose that it is a covariate, for the user to confirm."""
    try:
        return settle_roles(load_study(path, options), options), []
    except InputError as question:
        table = load_study(path, options)
        assumed = [name for name in table.frame if has_covariate_name(name) and quoted(name) in str(question)]
        try:
            roles = settle_roles(table, replace(options, covariates=[*options.covariates, *assumed]))
        except InputError:
            raise question from None
        return roles, [f"Warning: {listing(assumed)} was taken to hold no counts. Confirm the roles under `read`."]


def _outcomes(panel: Panel) -> list[str]:
    """Columns such as an end-of-study status, which are known only after entry. Adjusting for one biases an effect.

    They show by their names, or by telling much of how long a subject was followed.
    """
    subjects = panel.data.drop_duplicates("subject", keep="last")
    outcomes = []
    for name in panel.covariates:
        groups = subjects["end"].groupby(subjects[name], dropna=False)
        explained = groups.transform("mean").var()
        tells_follow_up = (
            groups.ngroups <= min(_FEW_LEVELS, len(subjects) / 10) and explained > 0.4 * subjects["end"].var()
        )
        if _OUTCOME.search(name) or (tells_follow_up and panel.data.groupby("subject")[name].nunique().max() <= 1):
            outcomes.append(name)
    return outcomes


def _with_own_examples(starter: str, panel: Panel, outcomes: list[str]) -> str:
    """The examples name the file's own columns and event types. One that nothing in the file suits is left out."""
    data = panel.data
    distinct = data[panel.covariates].nunique()
    distinct[outcomes] = 0
    is_fixed = data.groupby("subject")[panel.covariates].nunique().max() <= 1
    numbers = [name for name in panel.covariates if data[name].dtype.kind == "f" and distinct[name] > _FEW_LEVELS]
    factors = [name for name in panel.covariates if 2 <= distinct[name] <= _FEW_LEVELS]
    groups = [name for name in factors if is_fixed[name]]
    clusters = [name for name in panel.covariates if is_fixed[name] and _CLUSTER.search(name) and name not in factors]
    covariates = [name for name in (*groups, *factors, *numbers) if name not in clusters]
    covariates = list(dict.fromkeys(covariates))[:_MOST_COVARIATES]
    by_total = panel.totals.sort_values(ascending=False).index

    examples = {
        "covariates": covariates,
        "formula": " + ".join(map(as_written, covariates)),
        "by": next(iter(groups), None),
        "within": groups[1:2],
        "impute": ["mar", "jump_to_reference"] if groups else None,
        "cluster": next(iter(clusters), None),
        "labels": {name: name for name in (*groups[:1], *panel.events[:2])}
        | {"time": panel.labels.get("time", "days")},
        "constraints": [f"total[{first}] >= total[{second}]" for first, second in pairwise(by_total[:2])],
    }

    def own_line(found: re.Match[str]) -> str:
        value = examples.get(found["key"])
        return f"# {found['key']}: {_yaml(value)}  {found['comment']}\n" if value else ""

    return re.sub(r"^# (?P<key>\w+): .*?(?P<comment># example.*)\n", own_line, starter, flags=re.MULTILINE)


def _yaml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
