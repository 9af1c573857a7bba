"""Self-contained HTML pages. The template engine escapes everything that goes into them."""

import base64
import json
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import yaml

from paneldpd.storage import Place

_LIBRARIES = ("paneldpd", "numpy", "scipy", "pandas", "numba", "matplotlib", "snakemake")


def render(template: str, config: Mapping[str, Any], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "embedded": _embedded}
    versions = {"Python": platform.python_version(), **{name: metadata.version(name) for name in _LIBRARIES}}
    return environment.get_template(template).render(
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
    return f"{value:.4g}".replace("-", "−") if isinstance(value, float) else str(value)


def _embedded(path: Place) -> str:
    return "data:image/png;base64," + base64.b64encode(Path(path).read_bytes()).decode()
