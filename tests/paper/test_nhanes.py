"""The extraction on small files made here, the download against a local server, and the real files if present."""

import http.server
import shutil
import threading
import time

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import outside_data, snakemake

from paneldpd import InputError, read_panel
from paneldpd.paper.nhanes.extraction import activity_hours, fractures, illness_by_activity
from paneldpd.paper.nhanes.files import download, read_survey_file

FRACTURES = "results/data/nhanes_fractures.csv"


def survey(defaults, *people):
    return pd.DataFrame(
        [defaults | person for person in people], pd.Index(range(1, len(people) + 1), name="SEQN"), dtype=float
    )


IDLE = {
    name: value
    for k in (605, 620, 635, 650, 665)
    for name, value in ((f"PAQ{k}", 2), (f"PAQ{k + 5}", np.nan), (f"PAD{k + 10}", np.nan))
}
WALKS = {"PAQ635": 1, "PAQ640": 3, "PAD645": 30}
ACTIVITY = survey(IDLE, {}, WALKS, WALKS | {"PAQ605": 9}, WALKS | {"PAQ640": 99}, WALKS | {"PAD645": 7777}, {})
UNBROKEN = {
    name: value
    for site in "ABC"
    for name, value in ((f"OSQ010{site}", 2), (f"OSQ020{site}", np.nan), (f"OSD030{site}A", np.nan))
}
BONES = survey(
    UNBROKEN,
    {"OSQ010B": 1, "OSQ020B": 3, "OSD030BA": 0, "OSD030BB": 20, "OSD030BC": 50},
    {"OSQ010A": 9},
    {"OSQ010A": 1, "OSQ020A": 1, "OSD030AA": 49},
    {"OSQ010C": 1, "OSQ020C": 9999},
    {"OSQ010C": 1, "OSQ020C": 1, "OSD030CA": 99999},
    {},
)
PEOPLE = survey({"RIAGENDR": 1, "WTINTPRP": 900, "SDMVSTRA": 149, "SDMVPSU": 2}, {}, {}, {"RIAGENDR": 2}, {}, {}, {})
HEALTH = survey({"HSQ500": 2, "HSQ520": 2}, {"HSQ500": 1}, {"HSQ500": 7}, {}, {}, {}, {})


def xpt(frame, path):
    pyreadstat.write_xport(frame.reset_index(), path, file_format_version=5)
    return path.read_bytes()


def test_refusals_make_activity_unknown():
    assert activity_hours(ACTIVITY).fillna(-1).tolist() == [0, 1.5, -1, -1, -1, 0]


def test_fractures_by_age_band():
    panel, steps = fractures(BONES, ACTIVITY, PEOPLE)
    assert steps[["excluded", "remaining"]].to_numpy().tolist() == [[0, 6], [1, 5], [1, 4], [1, 3], [0, 3]]
    events = panel.query("count > 0")[["subject", "event", "start", "count", "sex"]]
    assert events.to_numpy().tolist() == [
        [1, "wrist", 0, 1, "male"],
        [1, "wrist", 20, 1, "male"],
        [3, "hip", 35, 1, "female"],
    ]
    assert panel.query("subject == 3")["activity_hours"].isna().sum() == 9


def test_illness_is_tabulated_as_answers():
    table = illness_by_activity(HEALTH, ACTIVITY).iloc[:5]
    assert table[["yes", "no"]].to_numpy().tolist() == [[1, 1], [0, 0], [0, 0], [0, 0], [0, 3]]


def test_zeros_are_zeros_and_a_changed_file_warns(tmp_path):
    xpt(BONES, tmp_path / "a.xpt")
    with pytest.warns(UserWarning, match="checksum"):
        assert read_survey_file(tmp_path / "a.xpt", "0" * 64).loc[1, "OSD030BA"] == 0


@pytest.fixture
def server(monkeypatch):
    """Serves `replies[name]` in turn: bytes, a status, or (bytes, the length to claim)."""
    replies = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            reply = replies[self.path[1:]].pop(0)
            if reply == "stall":
                return time.sleep(0.6)
            if isinstance(reply, int):
                return self.send_error(reply)
            body, length = reply if isinstance(reply, tuple) else (reply, len(reply))
            self.send_response(200)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}", replies
        running.shutdown()


def test_a_download_is_retried(server, tmp_path):
    (url, replies), good = server, xpt(BONES, tmp_path / "good.xpt")
    replies["a"] = [503, "stall", (good[:800], len(good)), good]
    download(f"{url}/a", tmp_path / "a.xpt", "", timeout=0.3, attempts=4, pause=0)
    assert (tmp_path / "a.xpt").read_bytes() == good


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda _: b"<html>Moved</html>", "a web page, not an XPT file"),
        (lambda good: good[:-80], "cut off"),
        (lambda good: good[:400], "cut off"),
        (lambda good: (good[:-80], len(good)), "cut off"),
        (lambda _: 404, "Not Found"),
    ],
)
def test_a_bad_download_leaves_nothing(server, tmp_path, spoil, words):
    url, replies = server
    replies["a"] = [spoil(xpt(BONES, tmp_path / "good.xpt"))] * 2
    with pytest.raises(InputError, match=f"{words}.*Advice"):
        download(f"{url}/a", tmp_path / "files" / "a.xpt", "Advice.", attempts=2, pause=0)
    assert not list(tmp_path.glob("files/*"))


@pytest.mark.slow
def test_the_workflow_downloads_or_says_what_to_put_where(server, tmp_path):
    url, replies = server
    for name, frame in {
        "P_OSQ": BONES,
        "P_PAQ": ACTIVITY,
        "P_DEMO": PEOPLE,
        "HSQ_J": HEALTH,
        "PAQ_J": ACTIVITY,
    }.items():
        replies[f"{name}.xpt"] = [404] * (name == "P_OSQ") + [xpt(frame, tmp_path / "scratch.xpt")]
    assert "nhanes_dir=FOLDER" in snakemake(
        tmp_path, FRACTURES, "--keep-going", "--config", f"nhanes_url={url}", succeeds=False
    )
    assert "checksum" in snakemake(tmp_path, FRACTURES, "--config", f"nhanes_url={url}")
    shutil.rmtree(tmp_path / "results/.receipts")  # As the release left it. The server has no replies left.
    snakemake(tmp_path, FRACTURES, "--config", f"nhanes_url={url}")
    assert read_panel(tmp_path / FRACTURES).totals.to_dict() == {"hip": 1, "spine": 0, "wrist": 2}
    assert "does not hold P_OSQ.xpt" in snakemake(tmp_path, FRACTURES, "--config", "nhanes_dir=nowhere", succeeds=False)


@pytest.mark.slow
def test_the_real_survey(tmp_path):
    printed = snakemake(
        tmp_path,
        "nhanes",
        "--config",
        f"nhanes_dir={outside_data('nhanes')}",
        "bootstrap=5",
        "gammas=[0]",
        "tuning={grid: [0], pilots: [0]}",
    )
    assert "checksum" not in printed
    assert "Report: results/analyses/nhanes_fractures_weighted/report.html" in printed
    people = (
        pd.read_csv(tmp_path / FRACTURES)
        .query("event == 'wrist'")
        .groupby("subject")
        .agg({"count": "sum", "interview_weight": "first"})
    )
    both = pd.read_csv(tmp_path / "results/data/nhanes_weighted_and_unweighted.csv").query("name == 'wrist'")["value"]
    means = [np.average(people["count"], weights=weights) for weights in (None, people["interview_weight"])]
    assert both.tolist() == pytest.approx(means, rel=1e-3)
    panel = read_panel(tmp_path / FRACTURES)
    assert (len(panel.subjects), panel.totals.to_dict()) == (4963, {"wrist": 426, "spine": 128, "hip": 36})
    answers = pd.read_csv(tmp_path / "results/data/nhanes_illness_by_activity.csv").groupby(
        "yes_no_question", sort=False
    )
    assert answers[["yes", "no"]].sum().to_numpy().tolist() == [[1328, 6163], [345, 7173]]
    hours = activity_hours(read_survey_file(outside_data("nhanes") / "P_PAQ.xpt"))
    assert (hours.count(), round(hours.median(), 2)) == (9615, 4.67)
    assert "unweighted" in (tmp_path / "results/paper/nhanes_fractures/table_08.tex").read_text(encoding="utf-8")
