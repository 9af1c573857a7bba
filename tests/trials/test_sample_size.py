"""Sample sizes against rpact 4.4.0's getSampleSizeCounts, and against simulation."""

import json

import numpy as np
import pytest
from support import REFERENCE

from paneldpd import InputError, fit, sample_size
from paneldpd.cli import main

DESIGN = {"rate": 2, "rate_ratio": 0.5, "frailty_variance": 1}


@pytest.mark.parametrize(
    ("design", "each_arm"),
    [
        ({"rate": 0.8, "rate_ratio": 0.85, "frailty_variance": 0.4, "follow_up": 0.75}, 1316),
        (DESIGN, 58),
        ({"rate": 1, "frailty_variance": 0.4, "margin": 1.15}, 1126),
        ({"rate": 0.125, "rate_ratio": 0.7, "frailty_variance": 5, "follow_up": 2.75, "accrual": 1.25}, 975),
    ],
)
def test_rpact(design, each_arm):
    row = sample_size(**design).iloc[0]
    assert (row["control"], row["treated"], row["subjects"]) == (each_arm, each_arm, 2 * each_arm)
    enough, too_few = sample_size(**design, subjects=[2 * each_arm, 2 * each_arm - 2])["power"]
    assert too_few < 0.8 <= enough == row["power"]


def test_the_error_with_accrual_dropout_and_unequal_arms_is_that_of_simulated_trials():
    plan = {"rate": 1.5, "rate_ratio": 0.7, "frailty_variance": 0.8, "accrual": 2, "dropout": 0.3, "allocation": 2}
    row = sample_size(**plan, subjects=600).iloc[0]
    assert (row["control"], row["treated"]) == (200, 400)
    rng = np.random.default_rng(0)

    def log_rates(rate, subjects):
        shape = (3000, subjects)
        time = np.minimum(rng.uniform(1, 3, shape), rng.exponential(-1 / np.log(0.7), shape))
        counts = rng.poisson(rate * time * rng.gamma(1 / 0.8, 0.8, shape))
        weights = 1 / (1 + 0.8 * rate * time)
        return np.log((weights * counts).sum(axis=1) / (weights * time).sum(axis=1))

    assert row["se"] == pytest.approx((log_rates(1.05, 400) - log_rates(1.5, 200)).std(), rel=0.04)


def test_poisson_counts_have_the_textbook_variance():
    row = sample_size(rate=2, rate_ratio=0.5, frailty_variance=0, subjects=100).iloc[0]
    assert row["se"] ** 2 == pytest.approx(1 / 100 + 1 / 50)


def test_lists_give_a_table_and_a_curve(tmp_path, capsys):
    flags = "--rate 2 --rate-ratio 0.5 0.7 --frailty-variance 1 --power 0.8 0.9 --format json"
    assert main(["sample-size", *flags.split(), "--plot", str(tmp_path / "power.png")]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [row["control"] for row in rows] == [58, 77, 199, 266]
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")


def test_a_pilot_gives_the_reference_arm_s_rate():
    pilot = fit(REFERENCE / "three_arms.csv", 0, covariates=["arm", "x", "prior"], constraints="b == 1")
    row = pilot.sample_size(rate_ratio=0.7).iloc[0]
    assert row["rate"] == pytest.approx(2.5994, abs=1e-3)  # By marginaleffects.
    assert row["frailty_variance"] == pytest.approx(pilot.params["frailty_variance"])
    assert pilot.sample_size(rate_ratio=0.5, rate=2, frailty_variance=1)["control"].item() == 58


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"power": 80}, "such as 0.8 for 80%"),
        ({"power": 0.02}, "above alpha"),
        ({"rate_ratio": 1}, "no difference for a superiority trial"),
        ({"rate_ratio": 1.2, "margin": 1.15}, "not below the margin"),
        ({"dropout": 10}, "such as 0.1 for 10%"),
        ({"rate": [1, -1]}, "rate is '-1'"),
        ({"rate": []}, "must be a number"),
        ({"rate": "2"}, "must be a number"),
        ({"follow_up": float("nan")}, "follow_up is"),
        ({"frailty_variance": None}, "needs `frailty_variance`"),
        ({"subjects": 100, "power": 0.9}, "not both"),
        ({"subjects": 100.5}, "whole number"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(InputError, match=words):
        sample_size(**DESIGN | changes)
