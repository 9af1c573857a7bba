"""Time to first event against coxph, SciPy's Kaplan-Meier curve, and cases that can be done by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT

from paneldpd import InputError, first_event, read_panel
from paneldpd.cli import main
from paneldpd.trials.first_event import HAZARD_RATIO

FILE = Path(__file__).with_name("first_event.csv")
TIMES = pd.read_csv(FILE)
COXPH = [0.562, 0.407, 0.777]


def test_coxph(capsys):
    row = first_event(FILE, "active").iloc[-1]
    assert row[HAZARD_RATIO].tolist() == pytest.approx(COXPH, abs=5e-4)
    assert row["p_value"] == pytest.approx(0.0005, abs=5e-5)
    reverse = first_event(FILE, "active", reference={"active": 1}).iloc[-1]
    assert (reverse["active"], reverse["hazard_ratio"]) == (0, pytest.approx(1 / row["hazard_ratio"]))
    assert main(["first-event", str(FILE), "--by", "active"]) == 0
    assert "0.5622 0.4067 0.7772" in " ".join(capsys.readouterr().out.split())


def test_with_no_deaths_the_curve_and_its_band_are_kaplan_and_meier_s():
    data = TIMES.assign(status=TIMES["status"] * (TIMES["id"] % 4 > 0)).drop(columns="active")
    curve = first_event(data).iloc[3:]
    survival = stats.ecdf(stats.CensoredData.right_censored(data["stop"], data["status"] == 0)).sf
    assert curve["probability"].to_numpy() == pytest.approx(1 - survival.evaluate(curve["time"]))
    assert curve["at_risk"].tolist() == [(data["stop"] >= time).sum() for time in curve["time"]]
    with pytest.warns(RuntimeWarning):  # SciPy has no band before the first event.
        band = stats.ecdf(stats.CensoredData.right_censored([0, *data["stop"]], [1, *(data["status"] == 0)]))
        band = band.sf.confidence_interval(method="log-log")
    assert curve["upper"].to_numpy() == pytest.approx(1 - band.low.evaluate(curve["time"]), abs=0.003)


def test_death_competes_and_later_events_do_not_count():
    """Of five, one dies at 1, one has events at 2.01 and 3, one leaves at 2.5, and one has an event at 4."""
    rows = [(1, 1, 2), (2, 2.01, 1), (2, 3, 1), (2, 5, 0), (3, 2.5, 0), (4, 4, 1), (4, 4.5, 2), (5, 5, 0)]
    panel = read_panel(pd.DataFrame(rows, columns=["id", "time", "status"]), terminal=2, event_times=True)
    curve = first_event(panel).set_index("time")
    assert curve["probability"].to_dict() == pytest.approx({0: 0, 1: 0, 2.01: 0.2, 2.5: 0.2, 4: 0.5, 5: 0.5})
    assert curve["at_risk"].tolist() == [5, 5, 4, 3, 2, 1]


def test_clusters_of_copies_add_no_information():
    copies = pd.concat([TIMES.assign(id=TIMES["id"] + 1000 * k, family=TIMES["id"]) for k in range(3)])
    copies["stop"] = copies["stop"].astype(float).mask(copies["family"] == 0, 0.5)  # They leave before any event.
    row = first_event(copies, "active", cluster="family").iloc[-1]
    assert row[HAZARD_RATIO].tolist() == pytest.approx(COXPH, rel=0.04)


def test_adjusting_removes_confounding():
    rng = np.random.default_rng(0)
    severity = rng.normal(size=1500)
    active = rng.random(1500) < 1 / (1 + np.exp(-2 * severity))
    time = rng.exponential(np.exp(-severity) / 0.5**active)
    columns = {"id": range(1500), "stop": time.clip(max=2), "status": 1 * (time < 2)}
    data = pd.DataFrame(columns).assign(start=0, active=1 * active, severity=severity)
    assert first_event(data.drop(columns="severity"), "active")["hazard_ratio"].iloc[-1] > 1
    adjusted = first_event(data, "active", covariates=["severity"]).iloc[-1]
    assert adjusted["hazard_ratio_lower"] < 0.5 < adjusted["hazard_ratio_upper"] < 0.7


def test_a_group_with_no_events_has_a_curve_and_no_ratio():
    with pytest.warns(UserWarning, match="no finite estimate"):
        row = first_event(TIMES.assign(status=TIMES["status"] * (1 - TIMES["active"])), "active").iloc[-1]
    assert row["probability"] == 0
    assert row[HAZARD_RATIO].isna().all()


def test_counts_between_visits_are_refused():
    with pytest.raises(InputError, match="do not say when a first event came"):
        first_event(ROOT / "data/epilepsy.csv", "progabide")
