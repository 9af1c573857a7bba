"""Runs a job's script: `python -m paneldpd.pipeline.start script.py files log`."""

import gc
import runpy
import sys

if __name__ == "__main__":
    gc.disable()  # Until the job begins. Looking for garbage would take an eighth of the libraries' time to load.
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
