"""Runs a job's script: `python -P start.py script.py log < files.json`."""

import gc
import runpy
import sys
from importlib import util
from pathlib import Path


def _load_own_package() -> None:
    """A conda environment lacks it. Adding its folder to the search path could bring in other libraries too."""
    spec = util.spec_from_file_location("paneldpd", Path(__file__).parents[1] / "__init__.py")
    assert spec is not None and spec.loader is not None
    package = util.module_from_spec(spec)
    sys.modules["paneldpd"] = package
    spec.loader.exec_module(package)


if __name__ == "__main__":
    gc.disable()  # Until the job begins. Looking for garbage would take an eighth of the libraries' time to load.
    _load_own_package()
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
