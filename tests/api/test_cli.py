import io
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from support import INPUTS, REFERENCE, ROOT, own_visits

from paneldpd import fit
from paneldpd.cli import main

EPILEPSY = str(ROOT / "data" / "epilepsy.csv")


def test_every_format_gives_the_api_s_answer(tmp_path, capsys):
    own_visits().rename(columns={"dose": "=dose"}).to_csv(path := tmp_path / "visits.csv", index=False)
    expected = fit(
        path,
        0.1,
        covariates=["=dose", "site"],
        reference={"site": "B"},
        exposure="size",
        baseline="spline",
        knots=[2],
        constraints="total[y] >= total[x]",
    )
    arguments = [
        "fit",
        str(path),
        "--gamma",
        "0.1",
        "--covariates",
        "=dose",
        "site",
        "--reference",
        "site=B",
        "--exposure",
        "size",
    ]
    arguments += ["--baseline", "spline", "--knots", "2", "--constraint", "total[y] >= total[x]"]
    assert main(arguments) == 0
    assert capsys.readouterr().out == f"{expected.panel}\n\n{expected}\n"
    main([*arguments, "--format", "csv"])
    printed = capsys.readouterr()
    table = pd.read_csv(io.StringIO(printed.out))
    assert table["estimate"].tolist() == pytest.approx(expected.params.tolist())
    assert "'=dose[x]" in table["parameter"].tolist()
    assert "150 subjects" in printed.err
    main([*arguments, "-o", str(tmp_path / "fit.json")])
    assert {
        row["parameter"]: row["estimate"] for row in json.loads((tmp_path / "fit.json").read_text())["estimates"]
    } == expected.params.to_dict()


def test_bad_input_is_a_message_and_the_input_is_safe(tmp_path, capsys):
    (path := tmp_path / "bad.csv").write_text("id,time,count\n7,1,-1\n")
    assert main(["fit", str(path)]) == 2
    assert "row 2, subject '7'" in capsys.readouterr().err
    assert main(["fit", str(path), "-o", str(path)]) == 2
    assert "overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_fit_imports_neither_snakemake_nor_matplotlib():
    code = (
        f"import sys; from paneldpd.cli import main; main(['fit', {EPILEPSY!r}]); "
        f"print({{'snakemake', 'matplotlib'}} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.endswith(
        "set()\n"
    )


def test_init_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "my: file.csv"]) == 0
    assert main(["init"]) == 2
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["data"] == "my: file.csv"


def test_init_suggests_the_file_s_own_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own_visits(30).rename(columns={"dose": "dose (mg)"}).to_csv("study.csv", index=False)
    assert main(["init", "study.csv"]) == 0
    lines = re.findall(r"^# (.*)# example", (tmp_path / "config.yaml").read_text(encoding="utf-8"), re.MULTILINE)
    examples = yaml.safe_load("\n".join(lines))
    assert (examples["by"], examples["constraints"]) == ("treated", ["total[x] >= total[y]"])
    assert main(["fit", "study.csv", "--formula", examples["formula"], "--constraint", *examples["constraints"]]) == 0
    assert "dose (mg)" in examples["covariates"]


def test_groups_from_the_command_line(capsys):
    arguments = ["fit", str(REFERENCE / "three_arms.csv"), "--covariates", "arm", "--pairs", "all"]
    assert main(arguments) == 2
    assert "--pairs needs --by" in capsys.readouterr().err
    assert main([*arguments, "--by", "arm", "--adjust", "holm", "--within", "prior", "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [len(found[name]) for name in ("marginal_means", "contrasts", "contrasts within prior")] == [3, 3, 6]


def test_init_proposes_that_a_numeric_arm_is_a_covariate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.read_csv(INPUTS / "reading/base.csv").eval("arm = id % 2").to_csv("study.csv", index=False)
    assert main(["init", "study.csv"]) == 0
    assert "'arm' was taken to hold no counts" in capsys.readouterr().err
    starter = (tmp_path / "config.yaml").read_text(encoding="utf-8")
    assert '  counts: ["cold", "flu"]' in starter
    assert '# by: "arm"' in starter
