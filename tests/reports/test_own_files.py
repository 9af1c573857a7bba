"""A report never loses a file of the user's."""

import pytest
from support import ROOT

from paneldpd import fit
from paneldpd.pipeline.upgrades import keep_edited_results


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_report_keeps_what_it_did_not_write(tmp_path):
    def kept():
        return {path.name: path.read_text() for path in tmp_path.glob("earlier/*/*")}

    result = fit(ROOT / "data/epilepsy.csv", 0, covariates=["progabide"])
    (tmp_path / "methods.md").write_text("mine")
    with pytest.warns(UserWarning, match="methods.md is your own"):
        result.report(tmp_path)
    assert kept() == {"methods.md": "mine"}

    result.report(tmp_path, title="Another title")
    assert kept() == {"methods.md": "mine"}

    (tmp_path / "provenance.json").write_text("edited")
    with pytest.warns(UserWarning, match="provenance.json is your own, or may have been edited"):
        result.report(tmp_path)
    assert kept() == {"methods.md": "mine", "provenance.json": "edited"}


def test_the_workflow_keeps_a_file_that_it_did_not_write(tmp_path):
    mine = tmp_path / "results/analyses/visits/methods.md"
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    assert len(keep_edited_results(tmp_path)) == 1
    assert [path.read_text() for path in tmp_path.glob("results/earlier/edited/*/analyses/visits/*")] == ["mine"]
    assert keep_edited_results(tmp_path) == []
