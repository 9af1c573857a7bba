"""The fast screen gives the weights of its plain statement."""

import numpy as np
import pytest
from support import draw, long_form, own_visits

from paneldpd import read_panel
from paneldpd.core.model.layout import build_layout
from paneldpd.core.screening import plain
from paneldpd.core.screening.screen import screen


def typos(seed):
    counts = draw(1, 150, a=[6], b=[1], variance=0.4, seed=seed)[0]
    counts[:12, 0, 1] += np.arange(8, 68, 5)
    return long_form(counts)


def outlying_subjects(seed):
    counts = draw(1, 200, a=[8], b=[1], variance=0.2, seed=seed)[0]
    counts[:8] = np.random.default_rng(seed).poisson(np.linspace(8, 40, 8)[:, None, None], (8, 1, 3))
    return long_form(counts)


def crowd(seed):
    counts = draw(1, 120, a=[5], b=[1], variance=0.05, seed=seed)[0]
    counts[:32] += np.random.default_rng(seed).poisson(40, (32, 1, 3))
    counts[0] *= 30
    return long_form(counts)


def event_types(seed):
    counts = draw(1, 150, a=(9, 3, 0.5), b=(0.5, 1, 1.5), variance=0.3, seed=seed)[0]
    counts[:4, 0] = 9 * counts[:4, 0] + 20
    counts[10:16, 1, 2] += np.arange(10, 40, 5)
    counts[20, 2, 0] += 15
    return long_form(counts)


def covariates(seed):
    rng = np.random.default_rng(seed)
    data = long_form(np.zeros((160, 1, 3), int))
    subject = data["subject"].to_numpy() - 1
    data["treated"] = subject % 2
    data["dose"] = rng.normal(size=len(data))
    data["size"] = rng.uniform(0.3, 3, 160)[subject]
    mean = 3 * data["size"] * np.exp(0.5 * data["dose"] - data["treated"])
    data["count"] = rng.poisson(rng.gamma(4, 0.25, 160)[subject] * mean)
    data.loc[::60, "count"] += 35
    return data


def irregular_visits(seed):
    """Some subjects have one count of an event type, or none."""
    data = own_visits(200, seed)
    data.loc[::90, "count"] += 30
    data.loc[data["subject"].isin(["s3", "s8"]), "count"] += 60
    return data


def arguments_of(data):
    """Those of `build_layout`, and the counts."""
    names = [name for name in ("treated", "dose") if name in data]
    rows = read_panel(data).data
    layout_arguments = {
        "subject": rows["subject"].factorize()[0],
        "event": rows["event"].factorize()[0],
        "start": rows["start"].to_numpy(float),
        "end": rows["end"].to_numpy(float),
        "covariates": rows[names].to_numpy(float),
        "offset": np.log(rows["size"].to_numpy(float)) if "size" in rows else np.zeros(len(rows)),
    }
    return layout_arguments, rows["count"].to_numpy()


def plain_weights(arguments, layout, counts):
    standardised = (arguments["covariates"] - layout.covariate_centre) / layout.covariate_scale
    return plain.screen(**arguments | {"covariates": standardised, "counts": counts})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [typos, outlying_subjects, crowd, event_types, covariates, irregular_visits])
def test_the_fast_screen_gives_the_plain_weights(kind, seed):
    arguments, counts = arguments_of(kind(seed))
    layout = build_layout(**arguments)
    count_weights, subject_weights = plain_weights(arguments, layout, counts)
    found = screen(layout, counts[None])

    assert found.robustness.counts[0] == pytest.approx(count_weights, abs=1e-5)
    assert found.robustness.subjects[0] == pytest.approx(subject_weights, abs=1e-5)
    if kind is crowd:
        assert found.totals.crowded.any()
    else:
        assert min(count_weights.min(), subject_weights.min()) < 1


def test_each_data_set_of_a_batch_gets_its_plain_weights():
    """They settle in different rounds, and one needs the second start."""
    arguments, crowded = arguments_of(crowd(0))
    layout = build_layout(**arguments)
    batch = draw(12, 120, a=[9], b=[1], variance=0.3).reshape(12, -1)
    batch[1:, ::40] += np.arange(5, 38, 3)[:, None]
    batch[5] = crowded
    found = screen(layout, batch).robustness

    assert ((found.counts > 0) & (found.counts < 1)).any()
    for row, counts in enumerate(batch):
        count_weights, subject_weights = plain_weights(arguments, layout, counts)
        assert found.counts[row] == pytest.approx(count_weights, abs=1e-5)
        assert found.subjects[row] == pytest.approx(subject_weights, abs=1e-5)
