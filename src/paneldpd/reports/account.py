"""How a file was understood: for `paneldpd check` to print, and for `paneldpd init` to write down."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from paneldpd.errors import InputError
from paneldpd.options import ReadOptions
from paneldpd.reading.formats.loading import load
from paneldpd.reading.reader import to_panel
from paneldpd.reading.roles import decide_roles

_SHOWN = 24  # Of the first subject's rows.


def account(source: Any, options: ReadOptions) -> Iterator[str]:
    """Paragraphs as the steps finish, so that the roles show even if a later step fails."""
    table = load(source, options)
    roles = decide_roles(table, options)
    role = {name: role for role, name in reversed(roles.columns.items())} | {
        column.name: "counts" for column in roles.counts
    }
    rows = [
        (name, role.get(name, "other"), roles.why.get(name, "it has no role, so it can be a covariate"))
        for name in table.frame
    ]
    width = max(len("Column"), *(len(name) for name in table.frame))
    yield "\n".join(f"{name:{width}}  {own:9}  {why}" for name, own, why in [("Column", "Role", "Why"), *rows])
    panel = to_panel(table, roles, options)
    first: pd.DataFrame = panel.data[panel.data["subject"] == panel.data["subject"].iloc[panel.data.index.argmin()]]
    yield f"The first subject's intervals:\n{first.to_string(index=False, max_rows=_SHOWN, float_format='{:g}'.format)}"
    yield repr(panel)


def starter_for(starter: str, path: str, given: dict[str, Any]) -> tuple[str, list[str]]:
    """The starter configuration with the file and its roles filled in, and what is still in doubt."""
    starter, settings = starter.replace("data: null", f"data: {_yaml(path)}", 1), dict(given)
    others: list[str] = []
    try:
        table = load(path, options := ReadOptions(**given))
        roles = decide_roles(table, options)
        counts = [column.name for column in roles.counts if "count" not in roles.columns and options.visits is None]
        settings, others = roles.columns | ({"counts": counts} if counts else {}) | given, roles.others
        if counts:
            settings.pop("count", None)
        doubts = [f"Warning: {text}" for text in to_panel(table, roles, options).warnings]
    except InputError as error:
        doubts = [f"To settle under `read` in config.yaml: {error}"]
    if settings:
        lines = [f"  {key}: {_yaml(value)}" for key, value in settings.items()]
        lines += [f"# Other columns, which can be covariates: {_yaml(others)}"] * bool(others)
        block = "\n".join(
            ["# How it is read. Confirm these roles; `paneldpd check` gives the reasons.", "read:", *lines, ""]
        )
        starter = re.sub(r"# How to read it.*\n(#.*\n)+", lambda _: block, starter)
    return starter, doubts


def _yaml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
