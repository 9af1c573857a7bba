"""A fit as it prints, in a terminal or a notebook."""

from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from paneldpd.errors import plural
from paneldpd.estimation.comparison import against_mle, what_was_set_aside, with_mle

if TYPE_CHECKING:
    from paneldpd.estimation.result import Fit

_SHOWN = 5  # Rows of `set_aside`.


def as_text(result: "Fit") -> str:
    blocks = [
        "\n".join(block)
        if isinstance(block, list)
        else block.to_string(
            float_format="{:.4g}".format, index=block.index.name is not None, index_names=False, na_rep=""
        )
        for block in _blocks(result)
    ]
    return "\n\n".join(blocks)


def as_html(result: "Fit") -> str:
    blocks = [
        f"<p>{'<br>'.join(map(escape, block))}</p>"
        if isinstance(block, list)
        else block.to_html(
            float_format="{:.4g}".format, index=block.index.name is not None, index_names=False, na_rep=""
        )
        for block in _blocks(result)
    ]
    return "\n".join(blocks)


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
    return [
        f"{method}, {plural(len(result.panel.subjects), 'subject')}",
        f"Baseline {options.baseline}{knots}, frailty {options.frailty}; sandwich standard errors, 95% intervals",
        f"Status {result.status}, objective {result.objective:.6g}, KKT residual {result.kkt_residual:.0e}",
    ]


def _blocks(result: "Fit") -> list[list[str] | pd.DataFrame]:
    blocks: list[list[str] | pd.DataFrame] = [heading(result)]
    blocks += [with_mle(result, table) for table in (type(result).summary, type(result).rate_ratios)]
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
