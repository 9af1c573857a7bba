"""What the engine assumes of numba's cache, which numba does not promise."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

KERNEL = """
from paneldpd.core.compiled import kernel
from paneldpd.core.example_helper import number


@kernel
def answer():
    return number()


def call():
    answer()
"""
HELPER = """
from paneldpd.core.compiled import helper


@helper
def number():
    return {}
"""


@pytest.fixture
def core(tmp_path):
    """A copy of the package's core, with a kernel whose helper lies in another file."""
    folder = tmp_path / "paneldpd" / "core"
    shutil.copytree(ROOT / "src/paneldpd/core", folder, ignore=shutil.ignore_patterns("__pycache__"))
    (folder.parent / "__init__.py").touch()
    (folder / "example.py").write_text(KERNEL)
    (folder / "example_helper.py").write_text(HELPER.format(1))
    return folder


def run(core, code):
    root = core.parents[1]
    settings = {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": str(root / "cache"), "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", f"from paneldpd.core.example import answer, call\n{code}"]
    return subprocess.check_output(command, env=os.environ | settings, text=True).split()


def test_a_kernel_is_compiled_again_when_its_helper_changes(core):
    assert run(core, "print(answer())") == ["1"]
    (core / "example_helper.py").write_text(HELPER.format(22))
    assert run(core, "print(answer())") == ["22"]


def test_another_process_compiles_ahead_only_until_the_kernel_is_on_disk(core):
    code = """
import sys
from paneldpd.core.compiled import announce_compilation
sys.stderr = sys.stdout
sys.addaudithook(lambda event, _: event == "subprocess.Popen" and print("process"))
announce_compilation("compiling")
answer.compile_ahead(call)
print(answer())
"""
    assert run(core, code) == ["process", "1"]
    assert run(core, code) == ["1"]
