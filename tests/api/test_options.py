"""Every place that spells out an option agrees with its one definition."""

import inspect
import re

import pytest
import yaml
from support import ROOT

from paneldpd import fit, fit_many, read_panel
from paneldpd.cli import main
from paneldpd.options import GroupOptions, Options, described
from paneldpd.read_options import ReadOptions

SCHEMA = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))["properties"]
TYPES = {
    "text": "string",
    "texts": "array",
    "numbers": "array",
    "time": "number",
    "flag": "boolean",
    "switch": "boolean",
    "mapping": "object",
}


@pytest.mark.parametrize(
    ("function", "group", "others"),
    [
        (fit, Options, {"panel", "gamma", "grid", "pilots"}),
        (
            fit_many,
            Options,
            {"counts", "times", "gamma", "grid", "pilots", "covariates", "exposure", "reference"}
            | {"formula", "cluster", "weights", "missing", "strata", "estimand", "zero_inflation", "joint"}
            | {"frequency", "covariance"},
        ),
        (read_panel, ReadOptions, {"source"}),
    ],
)
def test_signatures(function, group, others):
    defaults = {
        name: each.default for name, each in inspect.signature(function).parameters.items() if name not in others
    }
    assert defaults == {name: default for name, (default, _) in described(group).items() if name not in others}


@pytest.mark.parametrize(("group", "schema"), [(Options, SCHEMA), (ReadOptions, SCHEMA["read"]["properties"])])
def test_the_schema_and_the_command_line(group, schema, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    flags = re.findall(r"--([a-z-]+)", capsys.readouterr().out)
    for name, (_, about) in described(group).items():
        assert name.replace("_", "-") in flags
        assert schema[name].get("enum", []) == list(about.choices)
        assert about.choices or TYPES[about.kind] in schema[name]["type"]
    assert group is Options or set(schema) == set(described(group))


def test_the_starter_configuration_shows_true_defaults():
    starter = (ROOT / "config.yaml").read_text(encoding="utf-8").split("\n# ---")[0]
    shown = dict(re.findall(r"^# (\w+): (\w+) +# (?!example)", starter, re.MULTILINE))
    assert shown.pop("gamma") == "default"
    assert shown.pop("baseline") == Options().baseline_name
    assert len(shown) >= 3
    assert shown == {name: str((described(Options) | described(GroupOptions))[name][0]).lower() for name in shown}
    assert set(re.findall(r"^#   (\w+):", starter, re.MULTILINE)) <= set(described(ReadOptions))
