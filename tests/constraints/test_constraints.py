import baseline
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ORDER, TIMES, draw, long_form, own_visits

from paneldpd import InputError, fit, fit_many
from paneldpd.constraints.parser import Name, parse
from paneldpd.constraints.system import evaluate

NAMES = [Name("a", "x"), Name("a", "y"), Name("frailty_variance", None)]
COUNTS = draw(1, 150, a=(2, 3, 4), b=(0.4, 0.6, 0.9))[0]
DATA = long_form(COUNTS, events=["x", "y", "z"])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * a[x]", 7),
        ("(1 + 2) * a[ x ]", 9),
        ("-a[x] ^ 2", -9),
        ("2 ** a[x] ** 2", 512),
        ("12 / a['x'] / 2", 2),
        ("5 - a[x] - 1e0", 1),
        ("exp(log(a[x]))", 3),
    ],
)
def test_arithmetic(text, value):
    assert evaluate(parse(f"{text} >= 0", NAMES)[0].greater, lambda _: 3.0) == pytest.approx(value)


PIECES = st.sampled_from(
    [
        "a[x]",
        "a[y]",
        "a[",
        "]",
        "frailty_variance",
        ">=",
        "<=",
        "==",
        "(",
        ")",
        "+",
        "-",
        "*",
        "/",
        "^",
        "2",
        "1e9",
        "log",
        " ",
    ]
)


@pytest.mark.slow
@settings(derandomize=True, max_examples=1500, deadline=None, database=None)
@given(st.one_of(st.text(), st.lists(PIECES, max_size=14).map("".join)))
def test_any_text_gives_a_constraint_or_the_parser_s_own_error(text):
    try:
        comparisons = parse(text, NAMES)
    except InputError as error:
        assert "constraint" in str(error)
    else:
        with np.errstate(all="ignore"):
            assert all(
                np.ndim(evaluate(side, lambda _: 2.0)) == 0
                for each in comparisons
                for side in (each.greater, each.lesser)
            )


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (["a[w] >= a[y]"], r"unknown parameter 'a\[w\]'"),
        (["__import__('os').getcwd() >= 0"], "cannot be used"),
        (["a[x]"], "needs one of"),
        (["1 >= 0"], "names no parameter"),
        (["(" * 99 + "a[x]" + ")" * 99 + " >= 0"], "nested"),
        (["a[x] + " * 999 + "1 >= 0"], "characters"),
        (
            ["b[x] >= 0.2", "a[x] >= 2", "a[y] >= a[x]", "a[y] <= 1"],
            r"meet 'a\[x\] >= 2', 'a\[y\] >= a\[x\]', 'a\[y\] <= 1' together",
        ),
        (["a[x] <= -1"], "infeasible"),
        (["b[x] == 1", "b[x] == 2"], "infeasible"),
        (["a[x] >= 1 / 0"], "not a number"),
        ([lambda p: p["c"]], "unknown parameter 'c'"),
    ],
)
def test_errors(constraints, words):
    with pytest.raises(InputError, match=words):
        fit(DATA, 0.2, constraints=constraints)


def test_fit_many_refuses_infeasible_constraints():
    with pytest.raises(InputError, match="infeasible"):
        fit_many(draw(3, 50), TIMES, 0.2, constraints=["b[1] >= b[2] + 1", "b[2] >= b[1]"])


@pytest.mark.parametrize(
    ("constraints", "gaps"),
    [
        (["a[x] >= a[y] >= a[z]"], lambda p: [p["a[x]"] - p["a[y]"], p["a[y]"] - p["a[z]"]]),
        (["a[x] >= 2 * a[y]"], lambda p: [p["a[x]"] - 2 * p["a[y]"]]),
        (["b[x] == b[y]", "b[y] == b[z]", "b[x] == b[z]"], lambda p: [p["b[x]"] - p["b[y]"], p["b[y]"] - p["b[z]"]]),
        (["0.5 <= b[z] <= 0.7"], lambda p: [p["b[z]"] - 0.7]),
        (["a[x] >= 500"], lambda p: [p["a[x]"] / 500 - 1]),
        (["a[x] - a[z] >= 1"], lambda p: [p["a[x]"] - p["a[z]"] - 1]),
        (["frailty_variance <= 0.5"], lambda p: [p["frailty_variance"] - 0.5]),
        (
            ["total[x] >= total[z]"],
            lambda p: [p["a[x]"] * np.ptp(TIMES ** p["b[x]"]) - p["a[z]"] * np.ptp(TIMES ** p["b[z]"])],
        ),
    ],
)
def test_binding_constraints(constraints, gaps):
    result = fit(DATA, 0.2, constraints=constraints)
    assert result.converged
    assert gaps(result.params) == pytest.approx(np.zeros(len(gaps(result.params))), abs=1e-6)
    assert result.active_constraints
    assert result.kkt_residual < 1e-5


def test_a_function_gives_the_same_fit_as_text():
    expected = fit(DATA, 0.2, constraints=["a[x] >= a[y]", "b[x] >= b[z]"])
    result = fit(DATA, 0.2, constraints=lambda p: [p["a[x]"] - p["a[y]"], p["b[x]"] - p["b[z]"]])
    assert result.params.tolist() == pytest.approx(expected.params.tolist(), rel=1e-5)


def test_a_multiplier_is_the_price_of_its_constraint():
    def tightened(margin):
        return fit(DATA, 0.2, constraints=f"a[x] - a[y] >= {margin}").objective

    multiplier = fit(DATA, 0.2, constraints="a[x] >= a[y]").constraints["multiplier"].iloc[0]
    assert multiplier == pytest.approx((tightened(0.01) - tightened(-0.01)) / 0.02, rel=2e-3)


def test_the_linear_subproblem_reaches_the_same_points():
    counts = draw(30, 100, a=(3, 3), b=(0.35, 0.35))
    quadratic, linear = (
        fit_many(counts, TIMES, 0.3, frailty="exponential", constraints=ORDER, subproblem=kind)
        for kind in ("quadratic", "linear")
    )
    assert linear.iloc[:, :4].to_numpy() == pytest.approx(quadratic.iloc[:, :4].to_numpy(), rel=3e-4)
    assert (linear["status"] == quadratic["status"]).all()


def test_sparse_data_reach_the_minimum():
    counts = draw(25, 100, a=(0.2, 0.13), seed=3)
    table = fit_many(counts, TIMES, 0.5, frailty="exponential", constraints=ORDER)
    slow = [baseline.fit_ordered(own, TIMES, 0.5) for own in counts]
    assert all(ours <= other.fun + 1e-7 for ours, other in zip(table["objective"], slow, strict=True) if other.success)


@pytest.mark.parametrize("shape", ["power", "piecewise", "spline"])
def test_ordered_means_hold_across_the_window(shape):
    data = own_visits().query("treated == 1")
    times = np.linspace(data["start"].min(), data["end"].max(), 2000)

    def gap(result):
        curves = result.predict(times).pivot(index="time", columns="event", values="mean")
        return (curves["y"] - curves["x"]).min()

    assert gap(fit(data, 0.1, baseline=shape)) < -0.05
    ordered = fit(data, 0.1, baseline=shape, constraints="mean[y] >= mean[x]")
    assert ordered.converged
    assert gap(ordered) > -1e-6


def test_effects_and_awkward_names():
    names = {"x": "=côld [mild] 5%", "y": "<script>$_$</script>"}
    data = own_visits().replace({"event": names}).rename(columns={"treated": "-on drug (y/n)", "dose": "b"})
    x, y = (f"-on drug (y/n)[{name}]" for name in names.values())
    result = fit(
        data, 0.1, covariates=["-on drug (y/n)", "b"], constraints=[f"{x} == {y}", f"effect:b[{names['x']}] <= 0"]
    )
    assert result.params[x] == pytest.approx(result.params[y], abs=1e-7)
    assert result.summary().loc[f"effect:b[{names['x']}]", ["estimate", "upper"]].tolist() == pytest.approx(
        [0, 0], abs=1e-7
    )
    assert "<script>" not in result._repr_html_()
