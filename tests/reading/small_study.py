"""One small study, from which the tests make the forms in which studies arrive."""

import io
import warnings

import numpy as np
import pandas as pd

from paneldpd import read_panel

RNG = np.random.default_rng(11)
IDS = np.arange(201, 249)
VISITS = pd.DataFrame({"id": np.repeat(IDS, 4), "week": np.tile([3, 6, 9, 12], len(IDS))})
VISITS["arm"] = np.where(VISITS["id"] % 2, "drug", "placebo")
VISITS["site"] = np.array(["Hull", "Leeds", "York"])[(VISITS["id"] - 201) // 16]
VISITS["falls"] = RNG.poisson(np.repeat(RNG.gamma(3, 0.5, len(IDS)), 4))
ENTRY = pd.Timestamp("2023-01-05") + pd.to_timedelta(VISITS["id"] * 7 % 200, "D")
DATE = ENTRY + pd.to_timedelta(7 * VISITS["week"], "D")


def read(source, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The panel has them too.
        return read_panel(io.StringIO(source) if isinstance(source, str) else source, **options)


def stacked(*tables):
    return pd.concat(tables, ignore_index=True)


def assert_is_the_study(panel, units_a_week=1, visits=VISITS):
    assert panel.data["count"].tolist() == visits["falls"].tolist()
    assert panel.data["end"].tolist() == (units_a_week * visits["week"]).tolist()
    assert panel.data["start"].tolist() == (units_a_week * (visits["week"] - 3)).tolist()
