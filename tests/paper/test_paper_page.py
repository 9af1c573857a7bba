"""The verdicts on the paper's claims, and the sentences and figures that show them. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from paneldpd.paper import claims, comparison, figures, summary
from paneldpd.studies.measures import ratio_of_means

PRINTED = comparison.read_printed(ROOT / "data" / "paper_printed.csv")
DPD_WINS = claims.DPD_BEST_WHEN_CONTAMINATED


def judged(*scenarios):
    """Each scenario is its design, contamination and ε, and the MLE's loss over DPD's."""
    rows = pd.DataFrame(scenarios, columns=["design", "contamination", "epsilon", "ratio"])
    rows = rows.assign(claim=DPD_WINS, better="0.2", worse="0", restricted=True, ratio_mcse=0.02)
    return claims.judged(rows.assign(agree=0, disagree=0, comparisons=4))


@pytest.mark.parametrize(
    ("ratio", "mcse", "expected"),
    [
        (1.65, 0.05, "for"),
        (0.61, 0.02, "against"),
        (2.8, 1.6, "inconclusive"),
        (1.02, 0.002, "negligible"),
        (1.02, 0.2, "inconclusive"),
    ],
)
def test_an_outcome_needs_both_size_and_precision(ratio, mcse, expected):
    assert claims.outcome(ratio, mcse) == expected
    mirrored = {"for": "against", "against": "for"}.get(expected, expected)
    assert claims.outcome(1 / ratio, mcse / ratio**2) == mirrored


@pytest.mark.parametrize(
    ("outcomes", "expected"),
    [
        (["for", "for"], "supported"),
        (["for", "inconclusive"], "partly supported"),
        (["for", "for", "against"], "mixed"),
        (["negligible", "against"], "partly contradicted"),
        (["against", "against"], "contradicted"),
        (["negligible", "inconclusive"], "no clear difference"),
        ([], "not tested"),
    ],
)
def test_a_verdict_covers_every_scenario(outcomes, expected):
    assert claims.verdict(pd.Series(outcomes)) == expected


def test_added_scenarios_do_not_soften_the_verdict_in_the_paper_s_setting():
    ratios = judged(
        ("as_coded", "paper", 0.1, 0.6),
        ("as_written", "paper", 0.1, 0.8),
        ("as_coded", "gross", 0.1, 7.0),
        ("boundary", "paper", 0.1, 0.5),
    )
    summaries = {claim.statement: claim.verdicts for claim in summary.claim_summaries(claims.verdicts(ratios), ratios)}
    in_paper = summaries[DPD_WINS]["paper"]
    assert in_paper.word == "contradicted"
    assert in_paper.ratios.split() == ["0.60", "±", "0.02", "to", "0.80", "±", "0.02"]
    assert summaries[DPD_WINS]["added"].word == "mixed"
    assert summaries[claims.GSM_BEATS_IWJ]["paper"].word == "not tested"


@pytest.mark.parametrize(
    ("ratios", "expected"),
    [
        ((0.5, 0.5, 0.5), "the MLE is better in every scenario"),
        ((0.5, 1.0, 1.0), "not shown to be better"),
        ((0.5, 2.0, 3.0), "from ε = 0.2 upward. The MLE's loss is up to 3.00 ± 0.02"),
        ((2.0, 3.0, 0.5), "in 2 of 3 scenarios"),
        ((2.0, 2.0, 2.0), "DPD is better in every scenario"),
    ],
)
def test_the_sentence_on_when_dpd_wins_follows_the_ratios(ratios, expected):
    scenarios = [("as_coded", "gross", share, ratio) for share, ratio in zip((0.1, 0.2, 0.3), ratios, strict=True)]
    (sentence,) = summary.when_dpd_wins(judged(*scenarios))
    assert expected in sentence.replace("\u00a0", " ")


def test_a_ratio_s_monte_carlo_error_is_its_spread_over_studies():
    rng = np.random.default_rng(1)
    denominators = rng.exponential(size=(1000, 400))
    numerators = denominators + rng.exponential(size=(1000, 400))
    denominators[:, :100] = np.nan  # Failed fits.
    ratios, errors = np.array(list(map(ratio_of_means, numerators, denominators))).T
    assert ratios.mean() == pytest.approx(2, abs=0.02)
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.08)


def test_the_gain_figure_puts_clean_data_on_the_same_scale():
    contaminated = judged(("as_coded", "gross", 0.1, 7.0))
    clean = contaminated.assign(claim=claims.MLE_BEST_WHEN_CLEAN, better="0", worse="0.2", ratio=2.0)
    clean = clean.assign(contamination="none", epsilon=0.0)
    (ax,) = figures.gain_figure(pd.concat([contaminated, clean])).axes
    assert ax.lines[0].get_xydata().tolist() == [[0, 0.5], [0.1, 7]]


@pytest.mark.parametrize(("restricted", "table"), [(False, 1), (True, 2)])
def test_a_bias_figure_has_the_printed_values_and_whole_error_bars(restricted, table):
    ours = pd.DataFrame({"epsilon": [0, 0.153], "bias": [0.01, 0.02], "bias_mcse": [0.001, 5.0]})
    ours = ours.assign(parameter="b[1]", estimator="0", mse=1.0, median_absolute_error=1.0, at_bound=0, replicates=100)
    our_ax, printed_ax = figures.bias_figure(ours, comparison.printed_bias(PRINTED, restricted), "Simulated").axes

    bottom, top = our_ax.get_ylim()
    assert bottom < 0.02 - 1.96 * 5
    assert top > 0.02 + 1.96 * 5
    means = PRINTED.query(f"table == {table} and parameter == 'b[1]' and estimator == '0'").sort_values("epsilon")
    _, mle_line, *_ = printed_ax.lines  # The first marks 0.
    assert mle_line.get_ydata() == pytest.approx(means["printed"].to_numpy() - 0.5)


def test_each_gamma_has_its_own_verdict():
    small = judged(("as_coded", "gross", 0.1, 3.0))
    table = summary.verdicts_by_gamma(pd.concat([small, small.assign(better="0.8", outcome="against")]))
    assert table.to_numpy().tolist() == [[DPD_WINS, "added", "supported", "contradicted"]]


def test_a_design_with_no_constraints_has_a_verdict_at_each_gamma():
    table = summary.verdicts_by_gamma(judged(("mine", "gross", 0.1, 3.0)).assign(restricted=False))
    assert table.to_numpy().tolist() == [[DPD_WINS, "added", "supported"]]


def test_coverage_is_shown_for_each_estimator_s_worst_parameter_and_scenario():
    rows = [
        (0.1, "0.2", True, "a[1]", 0.80),
        (0.1, "0.2", True, "b[1]", 0.90),
        (0.1, "0.2", True, "total[1]", 0.10),
        (0.1, "0.2", False, "a[1]", 0.20),
        (0.2, "0.2", True, "a[1]", 0.70),
        (0.2, "0.2", True, "b[1]", 0.57),
        (0.2, "default", True, "a[1]", 0.40),
    ]
    measures = pd.DataFrame(rows, columns=["epsilon", "estimator", "restricted", "parameter", "coverage"])
    cells = summary.coverage_cells(measures.assign(design="mine", contamination="gross", coverage_mcse=0.01))
    shown = summary.scenario_tables(cells)["mine"].replace("\u00a0", " ", regex=True)
    assert shown.iloc[:, 1:].to_numpy().tolist() == [
        ["0.800 ± 0.010 (a₁)", "–"],
        ["0.570 ± 0.010 (b₁)", "0.400 ± 0.010 (a₁)"],
    ]
    assert summary.worst_case_table(cells)["gross"].str[:5].tolist() == ["0.570", "0.400"]


def test_the_page_names_where_our_estimators_lose_most():
    losses = {
        0.1: {"0": 4, "0.2": 2, "gsm": 2, "auto": 3, "default": 2},
        0.2: {"0": 1, "0.2": 2, "gsm": 2, "auto": 1, "default": 9},
    }
    rows = pd.DataFrame(losses).rename_axis(index="estimator", columns="epsilon").stack().reset_index(name="loss")
    rows["loss_ratio"] = rows["loss"] / rows["epsilon"].map({0.1: 2, 0.2: 1})
    rows = rows.assign(design="mine", contamination="cell", restricted=True, loss_ratio_mcse=0.1)
    default, auto = (sentence.replace("\u00a0", " ") for sentence in summary.greatest_losses(rows))
    assert "(cell, ε = 0.2), where its loss is 9.0 ± 0.1 times that of the best fixed γ, which is 0." in default
    assert "(cell, ε = 0.1), where its loss is 1.5 ± 0.1 times that of the best fixed γ, which is 0.2." in auto
