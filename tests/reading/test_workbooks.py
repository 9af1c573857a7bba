"""Merged cells are found wherever a workbook keeps its sheets."""

import zipfile

import openpyxl
import pytest

from paneldpd import read_panel


@pytest.mark.parametrize("target", ["/xl/worksheets/", "worksheets/", "../xl/worksheets/"])
def test_a_sheet_s_path_may_be_absolute_or_relative(tmp_path, target):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Colds & flu")
    for row in (["id", "time", "cold"], [1, 3, 2], [None, 6, 0], [2, 3, 1], [None, 6, 4]):
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    sheet.merge_cells("A4:A5")
    book.save(tmp_path / "written.xlsx")

    # openpyxl writes absolute paths, and Excel relative ones.
    with zipfile.ZipFile(tmp_path / "written.xlsx") as written, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as edited:
        for name in written.namelist():
            content = written.read(name)
            if name == "xl/_rels/workbook.xml.rels":
                assert b"/xl/worksheets/" in content
                content = content.replace(b"/xl/worksheets/", target.encode())
            edited.writestr(name, content)

    assert read_panel(tmp_path / "a.xlsx").data["subject"].tolist() == ["1", "1", "2", "2"]
