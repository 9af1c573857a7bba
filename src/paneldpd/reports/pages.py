"""Self-contained HTML pages. The template engine escapes everything that goes into them."""

import base64
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import yaml
from markupsafe import Markup

from paneldpd.files import Place
from paneldpd.labels import p_number, rounded

_TEMPLATES = Path(__file__).with_name("templates")
# Other headings may be a user's names, and stay as they are.
_SPACED = [
    "tail_probability",
    "expected_total",
    "expected_count",
    "combined_p_value",
    "mean_time",
    "excluded_events",
    "as_ratio",
]
_HEADINGS = {
    "p_value": "p",
    "deaths_p_value": "p for deaths",
    "say": "weight",
    "down_weighted_subjects": "subjects down-weighted",
}


def render(template: Path, config: Mapping[str, Any], versions: Mapping[str, str], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, _TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "embedded": _embedded, "p": p_number, "breakable": _breakable}
    environment.globals["headings"] = {name: name.replace("_", " ") for name in _SPACED} | _HEADINGS
    return environment.get_template(template.name).render(
        settings=config_text(config), seed=config["seed"], versions=versions, **values
    )


def config_text(config: Mapping[str, Any]) -> str:
    # Through JSON, so that values which the configuration shares are written out and not as aliases.
    return yaml.safe_dump(json.loads(json.dumps(config)), allow_unicode=True, sort_keys=False, default_flow_style=None)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if pd.isna(value):
        return "–"
    return rounded(value) if isinstance(value, float) else str(value)


def _breakable(text: str) -> Markup:
    """A line may break before a name's bracket, or within a very long word, but not around an equals sign."""
    marked = re.sub(
        r"[^\s\[]{16}(?=[^\s\[]{6})|\w(?=\[)", lambda found: f"{found[0]}\n", text.replace(" = ", "\u00a0=\u00a0")
    )
    return Markup("<wbr>").join(marked.split("\n"))


def _embedded(path: Place) -> str:
    return "data:image/png;base64," + base64.b64encode(Path(path).read_bytes()).decode()
