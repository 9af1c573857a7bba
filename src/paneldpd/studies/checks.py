"""All that can be wrong with a study's settings and be known before any job starts."""

import symtable
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from paneldpd.design.formula import terms_of
from paneldpd.design.preparation import prepare
from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.options import Options, described
from paneldpd.panel import PLAIN_COLUMNS
from paneldpd.pipeline.fingerprints import digest
from paneldpd.studies.design import Settings, Study
from paneldpd.studies.fitting import TUNING_OPTIONS, model_of, panel_of
from paneldpd.studies.population import Population

_RESULT_COLUMNS = {
    *("replicate", "method", "parameter", "estimate", "se", "lower", "upper", "failure", "status", "truth", "gamma"),
    *("measure", "value", "mcse", "replicates", "contaminated", "simulated", "first", "centile"),
}
_NOT_COVARIATES = {*PLAIN_COLUMNS, "treated", "died", "a", "b", "intercept", "dispersion"}


def check_study(study: Study, paths: Mapping[str, Path], data_keys: list[str]) -> None:
    """`paths` says where the user's files are. They are parsed, and not run."""
    with _naming(study, ""):
        if ("data" in study.config) == ("generator" in study.config):
            raise InputError("Give either `data` or `generator`.")
    with _naming(study, ".vary"):
        if _RESULT_COLUMNS & study.varied.keys():
            raise InputError(f"{listing(_RESULT_COLUMNS & study.varied.keys())} names a column of the results.")
        if len({digest(cell.settings) for cell in study.cells}) < len(study.cells):
            raise InputError("Two combinations of the levels have the same settings.")
    for function, key in study.functions.items():
        with _naming(study, f".{key}"):
            _check_function(function, paths)

    populations = [] if study.generator else _populations(study, data_keys)
    # A model can be set up in all cells or in none of those that have the same visits and parameters.
    examples = {digest([each.settings["times"], list(each.truth)]): each for each in populations}
    with warnings.catch_warnings(action="ignore"):
        panels = [panel_of(population.planned_table()) for population in examples.values()]
    for name, method in study.methods.items():
        if isinstance(method, dict):
            with _naming(study, f".methods.{name}"):
                options = _checked_options(method)
                for panel in panels:
                    prepare(panel, options)


@contextmanager
def _naming(study: Study, key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"The configuration cannot be used:\n  studies.{study.name}{key}: {error}") from None


def _check_function(function: str, paths: Mapping[str, Path]) -> None:
    file, _, name = function.rpartition(":")
    try:
        code = paths[file].read_text(encoding="utf-8-sig", errors="replace")
        names = symtable.symtable(code, file, "exec").get_identifiers()
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}.") from None
    if name not in names and "import *" not in code:
        raise InputError(f"{file} has no function {quoted(name)}.{suggestion(name, names)}")


def _checked_options(method: Settings) -> Options:
    known = [*described(Options), *TUNING_OPTIONS]
    for key in method:
        if key not in known:
            raise InputError(f"{quoted(key)} is not an option of `fit`.{suggestion(key, known)}")
    options, _ = model_of(method)
    terms_of(options)
    return options


def _populations(study: Study, data_keys: list[str]) -> list[Population]:
    """A setting that no cell takes notice of is misspelt, or belongs to another model."""
    populations = []
    with _naming(study, ".data"):
        for cell in study.cells:
            reserved = _NOT_COVARIATES & cell.settings.get("covariates", {}).keys()
            if reserved:
                raise InputError(f"A covariate cannot be called {listing(reserved)}. `rate_ratio` adds `treated`.")
            populations.append(Population(cell.settings, seed=0))

    used = {key for population in populations for key in population.used}
    parameters = [name for population in populations for name in population.truth]
    for key in dict.fromkeys(key for cell in study.cells for key in cell.settings):
        if key not in used:
            with _naming(study, ".data" if key in study.config["data"] else ".vary"):
                if key in data_keys:
                    raise InputError(f"{quoted(key)} has no effect with the other settings.")
                hint = suggestion(key, [*data_keys, *parameters])
                raise InputError(f"{quoted(key)} is neither a setting of `data` nor a parameter of its model.{hint}")
    return populations
