"""A fit as it prints, in a terminal or a notebook."""

from collections.abc import Callable
from html import escape
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from paneldpd.errors import join_words, plural
from paneldpd.estimation.down_weighted import down_weighted
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import joint_tests, zero_inflation_test
from paneldpd.inference.order_tests import constraint_tests
from paneldpd.labels import ESTIMANDS, p_number, p_text, with_interval
from paneldpd.options import as_list
from paneldpd.sensitivity.by_level import by_level
from paneldpd.sensitivity.verdicts import RANGE, SENSITIVE, Sensitivity
from paneldpd.summaries.cautions import all_warnings
from paneldpd.summaries.comparison import what_down_weighting_did, with_mle

_SHOWN = 5  # Rows of `set_aside`.
_SHOWN_LEVELS = 30

Block: TypeAlias = list[str] | pd.DataFrame  # Lines of text, or a table.


def as_text(sensitivity: Sensitivity) -> str:
    texts = ["\n".join(block) if isinstance(block, list) else table_text(block) for block in _blocks(sensitivity)]
    return "\n\n".join(texts)


def as_html(sensitivity: Sensitivity) -> str:
    return "\n".join(
        f"<p>{'<br>'.join(map(escape, block))}</p>" if isinstance(block, list) else block.to_html(**_style(block))
        for block in _blocks(sensitivity)
    )


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(**_style(table))


def heading(estimate: Estimate) -> list[str]:
    errors = {"model": "model-based"}.get(estimate.uncertainty.kind, "sandwich")
    lines = [
        f"{_method(estimate)}, {_sample(estimate)}",
        f"{_model(estimate)}; {errors} standard errors, 95% intervals",
        f"Status {estimate.status_name}, objective {estimate.objective:.6g}, KKT residual {estimate.kkt_residual:.0e}",
    ]
    if estimate.panel.endings is not None:
        lines.append(f"Estimand: {ESTIMANDS[estimate.spec.options.estimand]}")
    if estimate.spec.family.words.meaning:
        lines.append(estimate.spec.family.words.meaning)
    if not estimate.why_no_likelihood:
        caution = estimate.spec.family.words.likelihood
        whose = "" if estimate.is_mle else ", by maximum likelihood on all the data"
        lines.append(f"Log-likelihood {estimate.log_likelihood:.1f}, AIC {estimate.aic:.1f}{whose}{caution}")
    return lines


def family_findings(estimate: Estimate, column_words: Callable[[str], str] = str) -> list[str]:
    """Sentences on those of the family's own parameters that answer a question, such as a hazard ratio of death."""
    spec = estimate.spec
    if not estimate.converged or not any(parameter.finding for parameter in spec.family.parameters):
        return []
    limits = estimate.summary()[["estimate", "lower", "upper"]].to_numpy()[spec.model.mean_size :]
    is_idle = estimate.solver.idle(estimate.x, estimate.solver.all_rows)[0, spec.model.mean_size :]
    sentences = []
    for parameter, values, idle in zip(spec.family.parameters, limits, is_idle, strict=True):
        if parameter.finding and not idle:
            events = [spec.events[event] for event in parameter.of if isinstance(event, int)]
            opening = parameter.finding.format(join_words(events) if events else column_words(parameter.column or ""))
            with np.errstate(over="ignore"):
                shown = with_interval(*parameter.shown(values).round(5))
            sentences.append(f"{opening} was {shown.replace('(', '(95% CI ')}.")
    if spec.options.zero_inflation:
        p_value = zero_inflation_test(estimate).p_value
        sentences.append(f"The likelihood-ratio test that all subjects are at risk gave {p_text(p_value)}.")
    return sentences


def shown_constraints(estimate: Estimate) -> pd.DataFrame:
    """An active constraint's slack is a rounding error, and shows as 0."""
    table = estimate.constraints
    return table.assign(slack=table["slack"].mask(table["active"].astype(bool), 0))


def _method(estimate: Estimate) -> str:
    estimator = estimate.estimator
    method = estimate.spec.family.words.method
    if estimator.screens:
        return f"Screened {method}"
    if not estimate.spec.has_distribution:
        return method[0].upper() + method[1:]
    chosen = f" (chosen by {estimator.rule})" if estimator.rule else ""
    return f"{estimator.method.value}, γ = {estimator.gamma:g}{chosen}"


def _sample(estimate: Estimate) -> str:
    options = estimate.spec.options
    parts = [plural(estimate.spec.model.layout.subjects, "subject")]
    if options.weights:
        parts.append(f"weighted by {options.weights}")
    if options.cluster:
        parts.append(f"in {estimate.spec.model.layout.units:,} clusters by {' and '.join(as_list(options.cluster))}")
    if options.strata:
        parts.append(f"with strata by {options.strata}")
    return ", ".join(parts)


def _model(estimate: Estimate) -> str:
    options = estimate.spec.options
    text = f"Baseline {options.baseline_name}"
    knots = estimate.spec.model.baseline.knots
    if len(knots):
        text += f" (knots {', '.join(f'{knot:g}' for knot in knots)})"
    return text + estimate.spec.family.words.label


def _style(table: pd.DataFrame) -> dict[str, Any]:
    return {
        "float_format": "{:.4g}".format,
        "formatters": {name: p_number for name in table if str(name).endswith("p_value")},
        "na_rep": "",
        "index": table.index.name is not None,
        "index_names": False,
    }


def _blocks(sensitivity: Sensitivity) -> list[Block]:
    estimate = sensitivity.main
    blocks: list[Block] = [heading(estimate), with_mle(estimate, Estimate.summary), *_effects(sensitivity)]
    blocks.append(family_findings(estimate))
    tests = joint_tests(estimate)
    if len(tests):
        blocks += [["Joint tests of the terms:"], tests]
    if estimate.spec.constraints:
        blocks += [shown_constraints(estimate), constraint_tests(estimate).dropna()]
    blocks += _levels(estimate)
    blocks.append(what_down_weighting_did(estimate))
    if estimate.estimator.screens:
        table = down_weighted(estimate)
        blocks.append(table.drop(columns="reason").head(_SHOWN).round({"expected": 1, "say": 2}))
        if len(table) > _SHOWN:
            more = len(table) - _SHOWN
            blocks.append([f"... and {more:,} more. `set_aside`, or --format json, lists them all with the reasons."])
    blocks += [[f"Warning: {text}"] for text in all_warnings(sensitivity)]
    return [block for block in blocks if len(block)]


def _effects(sensitivity: Sensitivity) -> list[Block]:
    effects = sensitivity.effects()
    table = with_mle(sensitivity.main, Estimate.rate_ratios)
    table.insert(3, "p_value", effects["p_value"])
    table["verdict"] = effects["verdict"] if sensitivity.main.converged else "failed"
    is_wider = (effects[RANGE].to_numpy() != effects[["lower", "upper"]].to_numpy()).any(axis=1)
    if sensitivity.main.converged and is_wider.any():
        table[RANGE] = effects[RANGE][is_wider]
    notes = effects.loc[(effects["verdict"] != SENSITIVE) & (effects["reason"] != ""), "reason"]
    return [table, [f"{name}: {note}" for name, note in notes.items()]]


def _levels(estimate: Estimate) -> list[Block]:
    table = by_level(estimate)
    if estimate.is_mle:
        table = table.drop(columns=["down_weighted_subjects", "excluded_events"])
    if len(table) <= _SHOWN_LEVELS:
        return [table]
    return [table.head(_SHOWN_LEVELS), [f"... and {len(table) - _SHOWN_LEVELS:,} more levels, in --format json."]]
