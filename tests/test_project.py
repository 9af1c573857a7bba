"""The architecture and the docs say what is true."""

import ast
import re

import matplotlib as mpl
import pytest
import yaml
from support import ROOT

PACKAGE = ROOT / "src" / "paneldpd"
LAYERS = [
    "limits errors labels files progress software core/arrays core/threads core/streams",
    "core/compiled",
    "options panel core/model",
    "read_options",
    "core/kernels",
    "core/objectives",
    "core/search",
    "core/uncertainty",
    "core/tuning core/screening core/families",
    "estimators",
    "reading constraints pipeline",
    "design drawing",
    "estimation",
    "inference nonparametric",
    "prediction",
    "sensitivity",
    "contrasts",
    "trials",
    "summaries",
    "reports",
    "api",
    "studies",
    "paper",
    "cli",
]
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def room(parts):
    return "/".join(parts[: 2 if parts[0] == "core" else 1])


def test_imports_run_one_way():
    level = {name: place for place, layer in enumerate(LAYERS) for name in layer.split()}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "core/__init__.py"}:
        own = room(path.relative_to(PACKAGE).with_suffix("").parts)
        used = {room(name.split(".")[1:]) for name in imports(path) if name.startswith("paneldpd.")} - {own}
        assert all(level[name] < level[own] for name in used - {"core/arrays"}), path


def test_no_folder_holds_more_than_a_dozen_modules():
    assert max(len(list(path.parent.glob("[a-z]*.py"))) for path in PACKAGE.rglob("__init__.py")) <= 12


def test_the_core_knows_arrays_only():
    used = {name.split(".")[0] for path in (PACKAGE / "core").rglob("*.py") for name in imports(path)}
    assert not used & {"pandas", "pyarrow", "matplotlib", "snakemake"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_setting_is_documented():
    schema = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))
    pages = ("configuration.md", "input.md", "studies.md", "trials.md")
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in pages)
    assert [
        key
        for key in (*schema["properties"], *schema["properties"]["read"]["properties"])
        if not re.search(rf"`{key}[`.]", text)
    ] == []


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        pytest.param("docs/trial.md", marks=pytest.mark.slow),
        "docs/trials.md",
        "docs/paper.md",
    ],
)
def test_code_in_the_docs_prints_what_they_show(page, tmp_path, monkeypatch, capsys):
    mpl.use("Agg")
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    ):
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()
    assert names
