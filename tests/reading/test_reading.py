import gzip
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import long_form

from paneldpd import InputError, limits, read_panel

HEADER = "subject,event,start,end,count\n"


def random_panel(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum([0, *rng.integers(1, 20, rng.integers(2, 5)) / 4])
    data = long_form(rng.poisson(2, (6, 2, len(times) - 1)), times, ["cold", "pneumonia"])
    return data.assign(subject=np.array(["007", "07", "NA", "é 1", "=2", "a,b"])[data["subject"] - 1])


def by_visit(data):
    return (
        data.pivot(index=["subject", "end"], columns="event", values="count")
        .reset_index()
        .rename(columns={"subject": "ID", "end": "Time"})
    )


def by_subject(data):
    wide = data.pivot(index="subject", columns=["event", "end"], values="count")
    return wide.set_axis([f"{event}_{round(time * 100)}" for event, time in wide.columns], axis=1).reset_index()


def dated(data):
    wide = by_visit(data)
    entry = pd.Timestamp("2021-03-14") + pd.to_timedelta(pd.factorize(wide["ID"])[0] * 9, "D")
    date = entry + pd.to_timedelta(wide["Time"].to_numpy() * 4, "D")
    return wide.drop(columns="Time").assign(entry=entry.strftime("%d/%m/%Y"), date=date.strftime("%d/%m/%Y"))


# Each shape, its options, and the factor by which it stretches time.
SHAPES = {
    "long": (lambda data: data, {}, 1),
    "renamed": (
        lambda data: data.set_axis(["who", "what", "t0", "t1", "k"], axis=1),
        {"subject": "who", "event": "what", "start": "t0", "end": "t1", "count": "k"},
        1,
    ),
    "no start": (lambda data: data.drop(columns="start").rename(columns={"end": "STOP", "subject": "Patient"}), {}, 1),
    "by visit": (by_visit, {}, 1),
    "by subject": (by_subject, {"visits": "{event}_{time}"}, 100),
    "cumulative": (
        lambda data: by_visit(data.assign(count=data.groupby(["subject", "event"])["count"].cumsum())),
        {"cumulative": True},
        1,
    ),
    "dates": (dated, {"time_unit": "weeks"}, 4 / 7),
}


def excel(frame, path):
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["A trial"]}).to_excel(writer, sheet_name="notes")
        frame.to_excel(writer, sheet_name="data", startrow=2, index=False)
        for row in writer.sheets["data"].iter_rows():
            for cell in row:
                cell.data_type = "s" if cell.data_type == "f" else cell.data_type


def untidy(frame, path):
    lines = frame.to_csv(sep="|", index=False, float_format="%.2f").replace("|", " | ").splitlines()
    path.write_text(
        "\r\n".join(["Trial export, 2021", "", lines[0], lines[1], "", "|" * (frame.shape[1] - 1), *lines[2:]]),
        encoding="utf-8",
    )


FORMATS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "r.csv": lambda frame, path: frame.to_csv(path, quoting=2),
    "r.txt": lambda frame, path: frame.to_csv(path, sep=" ", quoting=2, index_label=False),
    "german.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252"),
    "bom.csv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-8-sig"),
    "wide.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "untidy.txt": untidy,
    "a.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": excel,
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "a.sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "a.xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore:.*look cumulative", "ignore::pandas.errors.InvalidColumnName")
def test_a_random_panel_reads_back_equal(tmp_path, shape, name, seed):
    data, (reshape, options, stretch) = random_panel(seed), SHAPES[shape]
    FORMATS[name](reshape(data).sample(frac=1, random_state=seed), tmp_path / name)
    before = (tmp_path / name).read_bytes()
    found = read_panel(tmp_path / name, **options).data.astype({"subject": "str", "event": "str"})
    expected = data.assign(start=data["start"] * stretch, end=data["end"] * stretch)
    pd.testing.assert_frame_equal(
        *(frame.sort_values(["subject", "event", "end"], ignore_index=True) for frame in (found, expected))
    )
    assert (tmp_path / name).read_bytes() == before


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "visits.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_panel(tmp_path / "visits.csv", **options)

    return read


def intervals(panel, event):
    return panel.data.query("event == @event")[["start", "end", "count"]].to_numpy().tolist()


def test_an_empty_count_is_unobserved(read):
    panel = read("id,time,x,y\n1,0,,\n1,1,3.0,0\n1,2,,1\n1,3,2,NA\n2,1,,\n")
    assert intervals(panel, "x") == [[0, 1, 3], [2, 3, 2]]
    assert "4 empty counts" in repr(panel)
    assert "1 subject with no observed count: '2'" in repr(panel)
    assert "1 subject, 3 visits" in repr(panel)


def test_running_totals_bridge_a_gap_and_start_from_entry(read):
    assert intervals(read("id,time,x\n1,0,4\n1,1,5\n1,2,\n1,3,9\n", cumulative=True), "x") == [[0, 1, 1], [1, 3, 4]]
    assert intervals(read(HEADER + "1,x,0,1,2\n1,x,0,2,5\n", cumulative=True), "x") == [[0, 1, 2], [1, 2, 3]]


def test_undeclared_running_totals_get_a_warning(read):
    with pytest.warns(UserWarning, match="'x' look cumulative"):
        read("id,time,x\n" + "".join(f"{i},{t},{t * i}\n" for i in range(1, 5) for t in range(1, 5)))


def test_dates_count_from_an_entry_row(read):
    assert intervals(read("id,date,x\n1,2020-02-27,\n1,2020-03-01,2\n1,2020-03-05,0\n"), "x") == [[0, 3, 2], [3, 7, 0]]


def test_options_settle_what_is_ambiguous(read):
    assert intervals(
        read("id,entry,date,x\n1,01/02/2020,03/02/2020,1\n", date_format="%d/%m/%Y", counts=["x"]), "x"
    ) == [[0, 2, 1]]
    assert intervals(read("id;time;count\n1;1.200;1.000\n", decimal=","), "count") == [[0, 1200, 1000]]
    panel = read("id,time,x,age\n1,1,0,50\n1,2,1,50\n", covariates=["AGE"])
    assert (panel.events, panel.covariates) == (["x"], ["age"])
    assert intervals(read("id,a,b\n1,2,3\n", visits={"x": {"a": 1, "b": 4}}), "x") == [[0, 1, 2], [1, 4, 3]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEADER + "p1,x,0,1,-2\n", "row 2, subject 'p1': column 'count' has '-2', which is negative"),
        (HEADER + "p1,x,0,1,2.5\n", "'2.5', which is not a whole number"),
        (HEADER + "p1,x,0,1,two\n", "'two', which is not a number"),
        (HEADER + "p1,x,0,1,inf\n", "not a number"),
        (HEADER + "p1,x,0,1,1e12\n", "over the limit"),
        (HEADER + "p1,x,0,1,1.000\np1,x,1,2,3\n", "decimal or be in thousands"),
        (HEADER + "p1,x,0,,1\n", "column 'end' is empty"),
        (HEADER + ",x,0,1,1\n", "column 'subject' is empty"),
        (HEADER + "p1,x,2,1,0\n", "from 2 to 1 runs backwards"),
        (HEADER + "p1,x,-1,1,0\n", "negative time"),
        (HEADER + "p1,x,1,1,3\n", "no length"),
        (HEADER + "p1,x,0,2,1\n\np1,x,1,3,1\n", "row 4.*overlaps that of row 2"),
        (HEADER + "p1,x,0,1,1\np1,x,0,1,1\n", "row 3.*repeats row 2"),
        (HEADER + "p1,x,0,1,1\np2,X,0,1,1\n", "letter case"),
        (HEADER + "p1,x,0,1,1\np1,x,1,2\n", "row 3: it has 4 values"),
        (HEADER + 'p1,x,0,1,"1\np1,x,1,2,1\n', "quote"),
        (HEADER + "p1,x,0,1,-1\np2,x,0,1,z\np3,x,3,2,1\n", "(?s)3 problems.*'p2'.*'p1'.*'p3'"),
        (HEADER + "".join(f"1,e{k},0,1,1\n" for k in range(101)), "101 event types"),
        ("subject,event,start,end\n1,x,0,1\n", "no column for the count"),
        ("name,when,x\nA,1,1\n", "no column for the subject.*nor for the visit"),
        ("id,time,x,x\n1,1,1,1\n", "more than one column named 'x'"),
        ("id,patient,time,x\n1,1,1,1\n", "could be the subject"),
        ("id,time,x,z\n1,1,0,1\n1,2,1,1\n2,1,2,0\n2,2,0,0\n", "unclear whether 'z'"),
        ("id,entry,date,count\n1,01/02/2020,03/04/2020,1\n", "either way round"),
        ("id,date,count\n1,2020-01-01,2\n1,2020-02-01,1\n", "when follow-up began"),
        ("id;time;count\n1;1.200;1\n", "decimal or be in thousands"),
        ("id,time,count\n1,1,2\nTotal,1,2\n", "row 3.*a summary"),
        ("id,date,count\n1,44207,2\n", "a date as a number"),
        ("id,time,count\néèê,1,2\n".encode() + b"\xe9,1,2\n", "row 3: the file is UTF-8"),
        ("", "empty"),
        (HEADER, "empty"),
        (b"%PDF-1.7\n", "a PDF document"),
        (b"<html><body>id,time</body></html>", "not a table"),
        (bytes(range(256)), "not a table"),
        (b"PAR1 and no more", "damaged or cut off"),
        (gzip.compress(HEADER.encode() * 99)[:-9], "damaged or cut off"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_input_names_the_file_and_the_cause(read, content, words):
    with pytest.raises(InputError, match=words) as caught:
        read(content)
    assert "visits.csv" in str(caught.value)


def test_falling_running_totals(read):
    with pytest.raises(InputError, match=r"row 3.*falls from 5 to 4"):
        read("id,time,x\n1,1,5\n1,2,4\n", cumulative=True)


@pytest.mark.parametrize(("unit", "words"), [(b"1,x,0,1,1\n", "rows"), (b"1,1,1,1,1,", "line of over")])
def test_a_file_past_the_limits_is_refused_in_little_memory(read, unit, words):
    packed = gzip.compress(unit * 100_000) * 60
    tracemalloc.start()
    with pytest.raises(InputError, match=words):
        read(packed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_limits_on_size(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(3 * 2**20))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**21)
    with pytest.raises(InputError, match="unpacks to over 2 MiB"):
        read_panel(tmp_path / "big.xlsx")
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="is over 512 MiB"):
        read_panel(tmp_path / "big.csv")


def test_a_data_frame_is_left_unchanged():
    data = random_panel(0).assign(count=lambda frame: frame["count"].astype("Int64").mask(frame.index == 3))
    before = data.copy()
    assert len(read_panel(data).data) == len(data) - 1
    pd.testing.assert_frame_equal(data, before)


def test_a_panel_does_not_follow_later_edits_of_its_data_frame():
    data = pd.DataFrame({"id": [1, 1, 2], "time": [1.0, 2, 1], "count": [1.0, 0, 2], "dose": [0.5, 0.1, 0.2]})
    panel = read_panel(data)
    before = panel.data.copy()
    data.iloc[0] = 9
    pd.testing.assert_frame_equal(panel.data, before)
