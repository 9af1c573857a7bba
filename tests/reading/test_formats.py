"""Every format gives the same typed table, whatever its library leaves unconverted."""

import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyreadstat
import pytest
from support import INPUTS

from paneldpd import InputError, fit, limits, read_panel
from paneldpd.pipeline.storage import read_stored_panel, write_panel

FILES = INPUTS / "reading"
BASE = pd.read_csv(FILES / "base.csv")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def intervals(panel):
    return panel.data[["start", "end", "count"]].to_numpy()


@pytest.mark.parametrize(
    "name",
    [
        "r_haven_labelled.rds",
        "r_list_column.rds",
        "r_scaled_column.rds",
        "r_with_function.RData",
        "r_write_table_reshape.txt",
        "xlsx_bold_last_cell.xlsx",
    ],
)
def test_columns_of_every_class(name):
    assert np.array_equal(intervals(read_panel(FILES / name)), intervals(read_panel(BASE)))


@pytest.mark.parametrize(
    "name",
    [
        "r_posixlt.rds",
        "stata_td_dmy.dta",
        "stata_tc_detail.dta",
        "sas_date7.csv",
        "sas_datetime_text.csv",
        "us_am_pm.csv",
    ],
)
def test_dates_of_every_kind(name):
    panel = read_panel(FILES / name)
    assert np.array_equal(np.floor(intervals(panel)), intervals(read_panel(FILES / "irr.csv")))
    assert panel.labels["time"] == "days"


@pytest.mark.parametrize("name", ["sas_monyy.xpt", "spss_moyr.sav", "month_iso.csv"])
def test_a_month_stands_for_its_first_day(name):
    assert read_panel(FILES / name, origin="2021-06-01").data["end"].iloc[:3].tolist() == [30, 61, 92]


def test_long_integers_durations_and_swapped_dates():
    assert read_panel(FILES / "r_int64_count.rds").totals.tolist() == [BASE["cold"].sum()]
    assert read_panel(FILES / "spss_dtime.sav").data["end"].iloc[:4].tolist() == [30, 60, 90, 120]
    with pytest.warns(UserWarning, match="swapped back"):
        panel = read_panel(FILES / "half_swapped_dates.xlsx")
    assert np.array_equal(intervals(panel), intervals(read_panel(FILES / "irr.csv")))


def test_weeks_across_a_new_year():
    weeks = pd.DataFrame({"id": 1, "week": [202151, 202152, 202201], "count": [0, 2, 1]})
    with pytest.raises(InputError, match="a year and a week"):
        read_panel(weeks, origin=202150)
    panel = read_panel(weeks, origin=202150, date_format="%G%V", time_unit="weeks")
    assert panel.data["end"].tolist() == [1, 2, 3]
    months = pd.DataFrame({"id": [1], "202112": [1], "202201": [0]})
    assert read_panel(months, visits="{time}", origin=202111).data["end"].tolist() == [30, 61]


def test_levels_keep_the_order_of_their_codes_or_else_the_alphabet():
    assert read_panel(FILES / "r_haven_labelled.rds").data["site"].cat.categories.tolist() == ["Leeds", "York", "Hull"]
    frame = polars.from_pandas(BASE).with_columns(polars.col("arm").cast(polars.Categorical))
    assert read_panel(frame).data["arm"].cat.categories.tolist() == ["drug", "placebo"]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport])
def test_a_column_s_label_is_kept(write, tmp_path):
    labels = {"cold": "Colds since the last visit", "arm": "Randomised arm"}
    write(BASE, tmp_path / "a", column_labels=labels | {"time": "Month of visit"})
    write_panel(read_panel(tmp_path / "a"), tmp_path / "panel.parquet")
    assert read_stored_panel(tmp_path / "panel.parquet").labels == labels


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("r_with_model.RData", "only R can read.*saveRDS"),
        ("two_members.xpt", "'A', 'B'. Name one with `sheet`"),
        ("errors_1904.xls", "row 5.*'#REF!'"),
        ("formula_uncached.xlsx", "'flu' has 160 formulas that Excel never calculated"),
        ("count_all_labelled.sav", "'flu' has a label on every value"),
    ],
)
def test_a_sound_file_is_never_called_damaged(name, words):
    with pytest.raises(InputError, match=words) as caught:
        read_panel(FILES / name)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "words"),
    [("rds_compact.rds", "rows"), ("rds_60m_rows.rds", "rows"), ("parquet_repeated_text.parquet", "unpacks to")],
)
def test_a_small_file_that_holds_too_much_is_refused_before_it_is_expanded(name, words):
    read_panel(FILES / "r_int64_count.rds")  # Imports take memory too.
    tracemalloc.start()
    with pytest.raises(InputError, match=f"{words}.*the limit"):
        read_panel(FILES / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_a_sheet_s_rows_are_counted_before_they_are_parsed(tmp_path, monkeypatch):
    BASE.to_excel(tmp_path / "a.xlsx")
    monkeypatch.setattr(limits, "ROWS", 100)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(InputError, match="more than 100 rows"):
        read_panel(tmp_path / "a.xlsx")


def test_a_spline_s_columns_count_towards_the_limit():
    with pytest.raises(InputError, match=r"over 500 parameters.*adds 2,500"):
        fit(BASE.assign(x=BASE["id"] / 7, z=BASE["id"] % 9 / 7), formula="bs(x, df=50):bs(z, df=50)")
