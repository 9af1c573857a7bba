"""How a file was understood: for `paneldpd check` to print, and for `paneldpd init` to write down."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from paneldpd.errors import InputError
from paneldpd.options import ReadOptions
from paneldpd.reading.reader import to_panel
from paneldpd.reading.roles import decide_roles
from paneldpd.reading.subjects import load_study

_SHOWN = 24  # Of the first subject's rows.


def account(source: Any, options: ReadOptions) -> Iterator[str]:
    """Paragraphs as the steps finish, so that the roles show even if a later step fails."""
    table = load_study(source, options)
    roles = decide_roles(table, options)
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
        roles = decide_roles(load_study(path, options), options)
        others = roles.others
        settings = dict(roles.columns)
        if roles.counts and "count" not in roles.columns and options.visits is None and options.count is None:
            settings["counts"] = [column.name for column in roles.counts]
        settings |= given
        doubts = [f"Warning: {text}" for text in to_panel(roles).warnings]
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


def _yaml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
