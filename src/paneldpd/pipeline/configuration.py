"""The workflow's settings: checked against the schema, and laid out for its rules.

The Snakefile loads this for every cluster job, so it imports no numerical library.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

import jsonschema

from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.options import DEFAULT, FAMILY_OPTIONS, Options, described

GENERATED = {
    "simulated_colds": "results/data/simulated_colds.csv",
    "nhanes_fractures": "results/data/nhanes_fractures.csv",
    "nhanes_fractures_weighted": "results/data/nhanes_fractures.csv",
}
_STUDY_KEYS = (
    *("replicates", "batch_size", "simulation", "designs", "studies"),
    *("analyses", "datasets", "nhanes_dir", "nhanes_url"),
)
_RUN_KEYS = ("gammas", "bootstrap", "tuning")
_CHECKED_KEYS = (
    "by",
    "within",
    "time",
    "tests",
    "bubble_by",
    "bands",
    "until",
    "impute",
    "tipping_point",
    "first_event",
)
_FILE_OPTIONS = ("subjects",)  # The options under `read` that name a further data file.
_LARGEST_BATCH = 16  # As a multiple of the first.


@dataclass(frozen=True)
class Analysis:
    """One panel, and what to do with it."""

    name: str
    path: str  # As the settings name it.
    source: str  # What reports call the file.
    settings: Mapping[str, Any]

    @property
    def generated(self) -> bool:
        return self.path in GENERATED.values()

    @property
    def data_files(self) -> dict[str, str]:
        """The files that make the panel, as the settings name them: `data`, and any that an option of `read` adds."""
        options = self.settings.get("read", {})
        return {"data": self.path} | {option: options[option] for option in _FILE_OPTIONS if option in options}

    @property
    def rows_to_predict(self) -> dict[str, str]:
        return {"predict": self.settings["predict"]} if "predict" in self.settings else {}

    @property
    def model(self) -> dict[str, Any]:
        return {key: self.settings[key] for key in described(Options) if key in self.settings}

    @property
    def gamma(self) -> float | str:
        """The argument that decides which estimator the report is about."""
        return self.settings.get("gamma", DEFAULT)

    @property
    def reading(self) -> dict[str, Any]:
        """`read_panel`'s options, told that the columns which the analysis uses are not counts."""
        options = self.settings.get("read", {})
        shown = [self.settings.get(key) for key in ("bubble_by", "by", "until")] + self.settings.get("within", [])
        columns = [name for name in shown if isinstance(name, str)]  # `until` may be a time.
        used = [*options.get("covariates", []), *Options(**self.model).columns, *columns]
        return {**options, "covariates": list(dict.fromkeys(used))}

    @property
    def title(self) -> str:
        title = self.settings.get("title", self.source)
        return f"{title} (simulated)" if self.settings.get("simulated") and "simulated" not in title.lower() else title

    @property
    def reporting(self) -> dict[str, Any]:
        """All that may bear on the words, tables and figures of the reported fit."""
        elsewhere = (*_STUDY_KEYS, *_RUN_KEYS, "data", "read", "paper")
        return {key: value for key, value in self.settings.items() if key not in elsewhere} | {"title": self.title}

    @property
    def checked_settings(self) -> dict[str, Any]:
        """The report's settings that can be held against the data before any fit."""
        return {key: self.settings[key] for key in _CHECKED_KEYS if key in self.settings}

    @property
    def tables_folder(self) -> str:
        return f"results/{'paper' if self.settings.get('paper') else 'analyses'}/{self.name}"


def names_own_work(config: Mapping[str, Any]) -> bool:
    """Whether a plain run is to leave out the paper's study."""
    return any(config.get(key) for key in ("data", "studies", "sample_size"))


def checked(config: Mapping[str, Any], schema: Mapping[str, Any]) -> dict[str, Any]:
    """The settings with their proper types, or one error that lists all that is wrong."""
    config = _coerced(config, schema)
    if config.get("data") == "":
        raise InputError("`data` is empty. Name your file, or leave `data` out to run the paper's study.")
    problems = _problems(config, schema)
    if not problems:
        for name, study in config.get("studies", {}).items():
            if "data" in study and "vary" in study:
                problems += _type_levels(study["vary"], schema["$defs"]["study_data"], f"studies.{name}.vary")
    needing_data = [key for key in schema["$defs"]["analysis"] if key not in ("data", "sample_size")]
    problems = problems or _inconsistencies(config, needing_data)
    if problems:
        raise InputError("\n  ".join(["The configuration cannot be used:", *problems]))
    grid = config["tuning"]["grid"]
    if isinstance(grid, Mapping):
        steps = int((grid["to"] - grid["from"]) / grid["step"] + 1e-9)
        config["tuning"]["grid"] = [round(grid["from"] + step * grid["step"], 10) for step in range(steps + 1)]
    return config


def _problems(value: Any, schema: Mapping[str, Any], *place: str) -> list[str]:
    errors = jsonschema.Draft202012Validator(schema).iter_errors(value)
    return [line for error in errors for line in _explain(error, ".".join(map(str, [*place, *error.absolute_path])))]


def _type_levels(vary: dict[str, Any], data_schema: Mapping[str, Any], place: str) -> list[str]:
    """Give each level of a study the type that it would have under `data`, and say what is wrong with any."""
    problems = []
    for key, levels in vary.items():
        if isinstance(levels, list):
            typed = [_coerced({key: level}, data_schema) for level in levels]
            vary[key] = [settings[key] for settings in typed]
            problems += [line for settings in typed for line in _problems(settings, data_schema, place)]
            continue
        for label in levels:
            levels[label] = _coerced(levels[label], data_schema)
            problems += _problems(levels[label], data_schema, place, key, label)
    return problems


def _coerced(value: Any, schema: Any) -> Any:
    """Undo what --config and YAML do to types: numbers and booleans arrive as text, and names as numbers."""
    if not isinstance(schema, Mapping):
        return value
    types = schema.get("type", [])
    if isinstance(value, Mapping):
        known = schema.get("properties", {})
        return {
            str(key): _coerced(item, known.get(key, schema.get("additionalProperties"))) for key, item in value.items()
        }
    if isinstance(value, date):
        return value.isoformat()
    is_texts = types == "array" and schema.get("items", {}).get("type") == "string"
    if isinstance(value, int | float) and is_texts:
        value = [value]
    if isinstance(value, list):
        return [_coerced(item, schema.get("items")) for item in value]
    if isinstance(value, str) and is_texts:
        return [value]
    if isinstance(value, str) and "boolean" in types:
        return {"true": True, "false": False}.get(value.lower(), value)
    if "number" in types or "integer" in types:
        if isinstance(value, str) and re.fullmatch(r"[-+]?(\d+(_\d{3})*\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            value = int(value) if value.replace("_", "").isdigit() else float(value)
        return int(value) if "integer" in types and isinstance(value, float) and value.is_integer() else value
    return str(value) if "string" in types and type(value) in (int, float) else value


def _explain(error: jsonschema.ValidationError, place: str) -> list[str]:
    schema = error.schema
    assert isinstance(schema, Mapping)
    if error.validator == "additionalProperties":
        known = schema["properties"]
        nested = known.get("read", {}).get("properties", {})
        where = f" in {place}" if place else ""
        lines = []
        for key in error.instance:
            if key not in known:
                hint = " It belongs under `read`." if key in nested else suggestion(str(key), known)
                lines.append(f"The key {quoted(key)}{where} is unknown.{hint}")
        return lines
    return [f"{place}: {error.message}. {schema.get('description', '')}".strip()]


def _require_estimable(gamma: object, options: Options) -> None:
    """Only a family knows what it refuses, and it loads the engine. A plain model spares a run that wait."""
    if not options.set_among(*FAMILY_OPTIONS):
        return
    try:
        from paneldpd.estimators import choose_estimator
    except ImportError:  # Under conda only the jobs have the engine. The analysis's first job then refuses it.
        return
    choose_estimator(gamma, options)


def _inconsistencies(config: Mapping[str, Any], analysis_keys: list[str]) -> list[str]:
    problems = []
    idle = [key for key in analysis_keys if key in config]
    if idle and not config["data"]:
        problems.append(f"{listing(idle)} would apply to your own file, but `data` does not name one.")
    if not config["gammas"] and not names_own_work(config):
        problems.append("The paper's study needs at least one value in `gammas`.")
    designs = [*config["simulation"]["designs"], *config["simulation"]["tables"]]
    for names, section in ((dict.fromkeys(designs), "designs"), (config["analyses"], "datasets")):
        problems += [
            f"There is no {quoted(name)} under {section}.{suggestion(name, config[section])}"
            for name in names
            if name not in config[section]
        ]
    for name, settings in {"": config, **config["datasets"]}.items():
        try:
            analysis = Analysis(name, "", "", settings)
            options = Options(**analysis.model)
            if not settings.get("paper"):
                _require_estimable(analysis.gamma, options)
        except InputError as error:
            problems.append(f"datasets.{name}: {error}" if name else str(error))
    for name, design in config["designs"].items():
        if len(design["a"]) != len(design["b"]) or any(first >= second for first, second in pairwise(design["times"])):
            problems.append(f"designs.{name} needs as many values of a as of b, and times that rise.")
    grid = config["tuning"]["grid"]
    if isinstance(grid, Mapping) and grid["from"] > grid["to"]:
        problems.append("tuning.grid runs backwards.")
    return problems


def analyses(config: Mapping[str, Any], shipped: Path) -> dict[str, Analysis]:
    """Every data set by name. The user's own file, if there is one, comes last."""
    found = {}
    for name, settings in config["datasets"].items():
        path = settings.get("data") or GENERATED.get(name) or str(shipped / f"{name}.csv")
        found[name] = Analysis(name, path, Path(path).name, settings)
    if config["data"]:
        path = Path(config["data"])
        name = re.sub(r"[^\w.-]+", "_", Path(path.name.removesuffix(".gz")).stem).strip("._-")[:100] or "data"
        found.pop(name, None)
        found[name] = Analysis(name, config["data"], path.name, config)
    return found


def own_settings(config: Mapping[str, Any], analysis: Analysis) -> dict[str, Any]:
    """The settings that bear on one analysis, as a configuration that repeats it."""
    shared = {key: config[key] for key in ("gammas", "bootstrap", "seed", "tuning")}
    if analysis.settings is config:
        return {key: value for key, value in config.items() if key not in _STUDY_KEYS}
    return {"analyses": [analysis.name], "datasets": {analysis.name: dict(analysis.settings)}, **shared}


def batches(total: int, batch_size: int | str, first_size: int) -> list[str]:
    """Names such as 1-1000. A larger total keeps the full batches of a smaller one.

    Under "auto" each batch is as large as all before it, up to a limit, so a large study needs few jobs.
    """
    names = []
    done = 0
    while done < total:
        size = batch_size if isinstance(batch_size, int) else min(max(first_size, done), _LARGEST_BATCH * first_size)
        names.append(f"{done + 1}-{min(done + size, total)}")
        done += size
    return names


def path_numbers(values: list[float]) -> list[str]:
    """Distinct numbers in order, as they appear in paths."""
    return [f"{value:.10g}" for value in sorted(set(values))]
