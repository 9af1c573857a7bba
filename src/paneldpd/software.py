"""Which code computes the numbers: the versions of the libraries, and this package's commit."""

import json
import platform
import subprocess
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import paneldpd

# Any result may depend on these.
NUMERICAL = ("formulaic", "llvmlite", "numba", "numpy", "pandas", "pyarrow", "scipy")
# These matter only to work that loads them. Each module's name leads to its distribution's.
OCCASIONAL = {
    "babel": "babel",
    "docx": "python-docx",
    "jinja2": "jinja2",
    "matplotlib": "matplotlib",
    "openpyxl": "openpyxl",
    "pyreadstat": "pyreadstat",
    "rdata": "rdata",
    "statsmodels": "statsmodels",
    "xlrd": "xlrd",
}


def installed_versions() -> dict[str, str]:
    """Of paneldpd, Python and the libraries that this process relies on so far."""
    loaded = [library for module, library in OCCASIONAL.items() if module in sys.modules]
    return {"paneldpd": paneldpd.__version__, **current_versions(["Python", *NUMERICAL, *loaded])}


def current_versions(names: Iterable[str]) -> dict[str, str]:
    return {name: platform.python_version() if name == "Python" else version_in(sys.path, name) for name in names}


def version_in(search_path: Sequence[str], library: str) -> str:
    """It imports nothing, so `search_path` may be that of another environment."""
    return _version_in(tuple(search_path), library)


@cache
def _version_in(search_path: tuple[str, ...], library: str) -> str:
    for distribution in metadata.distributions(name=library, path=list(search_path)):
        return distribution.version
    return "unknown"


def source_revision() -> dict[str, Any]:
    """The `commit`, and whether tracked files are `modified`. Both are None for a wheel, which records neither."""
    package = Path(paneldpd.__file__).parent
    if package.parent.name == "src" and (package.parents[1] / ".git").exists():
        commit = _git(package, "rev-parse", "HEAD")
        changes = _git(package, "status", "--porcelain", "--untracked-files=no")
        return {"commit": commit, "modified": None if changes is None else bool(changes)}

    # An installer notes the commit of a git URL, by PEP 610.
    for distribution in metadata.distributions(name="paneldpd", path=[str(package.parent)]):
        origin = json.loads(distribution.read_text("direct_url.json") or "{}")
        if "vcs_info" in origin:
            return {"commit": origin["vcs_info"]["commit_id"], "modified": False}
    return {"commit": None, "modified": None}


def _git(folder: Path, *arguments: str) -> str | None:
    command = ["git", "--no-optional-locks", *arguments]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None
