"""A fit as it prints, in a terminal or a notebook."""

from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from paneldpd.api.comparison import against_mle, effects, what_was_set_aside, with_mle
from paneldpd.errors import plural
from paneldpd.labels import p_number

if TYPE_CHECKING:
    from paneldpd.api.result import Fit

_SHOWN = 5  # Rows of `set_aside`.


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(**_style(table))


def _style(table: pd.DataFrame) -> dict[str, Any]:
    shown = {"float_format": "{:.4g}".format, "formatters": {"p_value": p_number}, "na_rep": ""}
    return {**shown, "index": table.index.name is not None, "index_names": False}


def as_text(result: "Fit") -> str:
    return "\n\n".join("\n".join(block) if isinstance(block, list) else table_text(block) for block in _blocks(result))


def as_html(result: "Fit") -> str:
    return "\n".join(
        f"<p>{'<br>'.join(map(escape, block))}</p>" if isinstance(block, list) else block.to_html(**_style(block))
        for block in _blocks(result)
    )


def heading(result: "Fit") -> list[str]:
    options = result._spec.options
    if result._screening is not None:
        method = "Screened maximum likelihood"
    else:
        method = (
            "Count-wise DPD" if options.unit == "count" else "Minimum DPD" if result.gamma else "Maximum likelihood"
        )
        method += f", γ = {result.gamma:g}{f' (chosen by {result._rule})' if result._rule else ''}"
    knots = f" (knots {', '.join(f'{knot:g}' for knot in result.knots)})" if result.knots else ""
    distribution = f"frailty {options.frailty}{' for each event type' * (not options.shared_frailty)}"
    distribution += ", dispersion between visits" * options.dispersion
    design = f", weighted by {options.weights}" * bool(options.weights)
    design += f", in {result._spec.model.layout.units:,} clusters by {options.cluster}" * bool(options.cluster)
    lines = [
        f"{method}, {plural(len(result.panel.subjects), 'subject')}{design}",
        f"Baseline {options.baseline}{knots}, {distribution}; sandwich standard errors, 95% intervals",
        f"Status {result.status}, objective {result.objective:.6g}, KKT residual {result.kkt_residual:.0e}",
    ]
    if not result._no_likelihood:
        whose = ", by maximum likelihood on all the data" * (result._mle is not result)
        lines.append(f"Log-likelihood {result.log_likelihood:.1f}, AIC {result.aic:.1f}{whose}")
    return lines


def _blocks(result: "Fit") -> list[list[str] | pd.DataFrame]:
    blocks: list[list[str] | pd.DataFrame] = [heading(result)]
    blocks += [with_mle(result, table) for table in (type(result).summary, effects)]
    if len(set(result._spec.terms.owners)) < len(result._spec.terms.owners):
        blocks += [["Joint tests of the terms:"], (tests := result.test())[tests["df"] > 1]]
    if result._spec.constraints:
        slack = result.constraints["slack"].mask(result.constraints["active"], 0)
        blocks += [result.constraints.assign(slack=slack), result.test_constraints().dropna()]
    blocks.append([*what_was_set_aside(result), *against_mle(result)])
    if result._screening is not None:
        blocks.append(result.set_aside.drop(columns="reason").head(_SHOWN).round({"expected": 1, "say": 2}))
        if (more := len(result.set_aside) - _SHOWN) > 0:
            blocks.append([f"... and {more:,} more. `set_aside`, or --format json, lists them all with the reasons."])
    blocks += [[f"Warning: {text}"] for text in result.warnings]
    return [block for block in blocks if len(block)]
