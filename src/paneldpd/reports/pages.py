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

from paneldpd.pipeline.storage import Place, read_json

_TEMPLATES = Path(__file__).with_name("templates")
_LIBRARIES = ("paneldpd", "numpy", "scipy", "pandas", "numba", "matplotlib", "snakemake")


def render(template: Path, config: Mapping[str, Any], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, _TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": _cell, "embedded": _embedded}
    versions = {"Python": platform.python_version(), **{name: metadata.version(name) for name in _LIBRARIES}}
    return environment.get_template(template.name).render(
        settings=config_text(config), seed=config["seed"], versions=versions, **values
    )


def read_description(path: Place) -> dict[str, Any]:
    return {
        key: pd.DataFrame(value["table"]) if isinstance(value, dict) and "table" in value else value
        for key, value in read_json(path).items()
    }


def analysis_report(
    config: Mapping[str, Any], title: str, description: Mapping[str, Any], figures: Mapping[str, Place]
) -> str:
    (settings,) = config.get("datasets", {"own": config}).values()
    return render(
        _TEMPLATES / "analysis.html",
        config,
        title=title,
        figures=figures,
        note=settings.get("note"),
        simulated=settings.get("simulated"),
        **description,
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
