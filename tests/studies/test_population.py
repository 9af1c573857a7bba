"""Simulated data have the moments that their settings imply."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from paneldpd.studies.population import Population

PLAIN = {"times": [0, 1, 2, 4], "a": [4, 2], "b": [1, 0.5], "subjects": 40_000}
GAMMA = PLAIN | {"frailty_variance": 0.5}
MEANS = np.array([16, 4])


def counts(settings):
    return Population(settings, seed=1).counts([1])[0]


def table(settings):
    return next(Population(settings, seed=1).tables([1]))[0]


@pytest.mark.parametrize(
    ("family", "variances", "covariance"),
    [
        ({"frailty": "none"}, [0, 0], 0),
        ({"frailty": "exponential"}, [1, 1], 1),
        ({"frailty_variance": 0.5}, [0.5, 0.5], 0.5),
        ({"frailty_variance": [0.5, 0.2], "shared_frailty": False}, [0.5, 0.2], 0),
        ({"frailty": "lognormal", "log_frailty_sd": 0.5}, np.expm1([0.25, 0.25]), np.expm1(0.25)),
        (
            {"frailty": "correlated", "log_frailty_sd": [0.5, 0.6], "frailty_correlation": -0.5},
            np.expm1([0.25, 0.36]),
            np.expm1(-0.15),
        ),
    ],
)
def test_frailties_have_their_moments(family, variances, covariance):
    totals = counts(PLAIN | family).sum(axis=2)
    assert totals.mean(axis=0) == pytest.approx(MEANS, rel=0.02)
    of_frailty = (np.cov(totals.T) - np.diag(MEANS)) / np.outer(MEANS, MEANS)
    expected = [variances[0], covariance, covariance, variances[1]]
    assert of_frailty.ravel() == pytest.approx(expected, rel=0.05, abs=0.01)


def test_dispersion_is_the_variance_of_a_factor_for_each_count():
    first = counts(PLAIN | {"frailty": "none", "dispersion": 0.25})[:, 0, 0]
    assert first.var() == pytest.approx(4 + 0.25 * 4**2, rel=0.04)


def test_some_are_never_at_risk():
    settings = PLAIN | {"frailty": "none", "rate_ratio": 1, "zero:intercept": -1, "zero:treated": 1.5}
    has_none = table(settings).groupby(["treated", "subject"])["count"].sum() == 0
    assert has_none.groupby("treated").mean().tolist() == pytest.approx(expit([-1, 0.5]), abs=0.01)


def test_the_frail_die_first():
    settings = GAMMA | {"rate_ratio": 1, "a[death]": 0.1, "b[death]": 1.5, "treated[death]": -1, "frailty_power": 1}
    rows = table(settings)
    subjects = rows.groupby("subject").agg({"died": "max", "treated": "max", "end": "max"})
    hazards = 0.1 * 4**1.5 * np.exp([0, -1])
    assert subjects.groupby("treated")["died"].mean().tolist() == pytest.approx(1 - (1 + hazards / 2) ** -2, abs=0.01)
    assert ((subjects["end"] < 4) == subjects["died"]).all()
    survivors = rows[rows["subject"].map(subjects["died"] == 0) & (rows["event"] == "1") & (rows["start"] == 0)]
    assert survivors.groupby("treated")["count"].mean().tolist() == pytest.approx(4 / (1 + hazards / 2), rel=0.03)


def test_covariates_multiply_the_mean():
    covariates = {"x": {"distribution": "binary", "probability": 0.25, "effect": 0.5}}
    rows = table(GAMMA | {"rate_ratio": 0.5, "covariates": covariates, "x[2]": 0})
    assert rows[["treated", "x"]].mean().tolist() == [0.5, 0.25]
    means = rows.groupby(["event", "x", "treated"])["count"].mean()
    expected = np.outer([16, 16 * np.exp(0.5), 4, 4], [1, 0.5]).ravel() / 3
    assert means.to_numpy() == pytest.approx(expected, rel=0.04)


def test_visits_move_and_are_missed_but_no_event_is_lost():
    rows = table(GAMMA | {"visit_jitter": 0.2, "missed_visits": 0.3}).query("event == '1'")
    inner = rows.loc[rows["end"] < 4, "end"]
    assert len(inner) / 40_000 == pytest.approx(2 * 0.7, rel=0.02)
    assert (inner - inner.round()).abs().max() == pytest.approx(0.2, abs=0.001)
    assert rows["count"].sum() / 40_000 == pytest.approx(16, rel=0.02)


def test_a_subject_who_drops_out_comes_to_one_more_visit():
    last = table(GAMMA | {"dropout": 0.3}).groupby("subject")["end"].max()
    assert [(last > 1).mean(), (last > 2).mean()] == pytest.approx(np.exp([-0.3, -0.6]), abs=0.01)


@pytest.mark.parametrize(("kind", "means"), [("paper", [16, 4]), ("gross", [160, 40]), ("cell", [16, 12])])
def test_contamination_changes_its_share_and_no_other_subject(kind, means):
    changed = counts(GAMMA | {"contamination": kind, "epsilon": 0.25})
    assert (changed[10_000:] == counts(GAMMA)[10_000:]).all()
    assert changed[:10_000].sum(axis=2).mean(axis=0) == pytest.approx(means, rel=0.04)


def test_a_replicate_is_the_same_whatever_is_drawn_with_it():
    population = Population(GAMMA | {"subjects": 900, "contamination": "gross", "epsilon": 0.1, "dropout": 0.2}, seed=1)
    together = [rows for rows, _ in population.tables(range(1, 10))]
    for replicate in (1, 4, 9):
        pd.testing.assert_frame_equal(next(population.tables([replicate]))[0], together[replicate - 1])
    assert len({rows["count"].sum() for rows in together}) == 9
