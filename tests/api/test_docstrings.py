"""Every public function and method says what it takes and gives, and its example runs."""

import doctest
import inspect
import re

import matplotlib as mpl
import pytest

import paneldpd

PUBLIC = [getattr(paneldpd, name) for name in paneldpd.__all__]
FUNCTIONS = [each for each in PUBLIC if inspect.isfunction(each)]
METHODS = [each for name, each in inspect.getmembers(paneldpd.Fit, inspect.isfunction) if not name.startswith("_")]


def run_examples(owner, names):
    """Returns the names that they leave behind."""
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(owner), names, owner.__name__, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples, clear_globs=False)
    assert outcome.attempted
    assert not outcome.failed
    return examples.globs


@pytest.fixture(scope="module")
def example_fit():
    return run_examples(paneldpd.Fit, {})


@pytest.mark.parametrize("function", FUNCTIONS + METHODS, ids=lambda function: function.__qualname__)
def test_a_docstring_names_each_parameter_and_its_example_runs(function, example_fit, tmp_path, monkeypatch):
    mpl.use("Agg")
    monkeypatch.chdir(tmp_path)
    parameters, _ = inspect.getdoc(function).split("Returns\n-------\n")
    headings = re.findall(r"^([\w, ]+)(?: : .*)?$", parameters, re.MULTILINE)
    described = {name for heading in headings for name in heading.split(", ")}
    assert inspect.signature(function).parameters.keys() - {"self"} <= described
    run_examples(function, example_fit if function in METHODS else {})
