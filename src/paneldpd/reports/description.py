"""The words and tables of an analysis's report, as plain values that can be stored."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from paneldpd.estimation.result import Fit
from paneldpd.output import findings


def describe_analysis(
    result: Fit,
    mle: Fit,
    unusual: pd.DataFrame,
    estimates: pd.DataFrame,
    bootstrap: pd.DataFrame,
    goodness: pd.DataFrame,
    tuning: Mapping[str, Any],
    rule: str | None,
) -> dict[str, Any]:
    """The words and tables of a report on `result`, whose γ `rule` chose."""
    restricted = not result.constraints.empty
    own_bootstrap, own_goodness = (
        table[(table["gamma"] == result.gamma) & (table["restricted"] == restricted)] for table in (bootstrap, goodness)
    )
    irregular = estimates[estimates["status"] != "converged"].drop_duplicates(["gamma", "restricted"])
    warnings = [
        *result.panel.warnings,
        *result.warnings,
        *(text for own, text in tuning["warnings"].items() if own == rule),
        *(
            f"The {'restricted' if row.restricted else 'unrestricted'} fit at γ = {row.gamma:g} has the "
            f"status {row.status}."
            for row in irregular.itertuples()
        ),
        *(
            f"In the {row.scheme} bootstrap, {row.failed:,} of {row.samples:,} refits failed and are left "
            f"out; {row.at_bound:,} stopped at a bound and are included."
            for row in own_bootstrap.drop_duplicates("scheme").itertuples()
            if row.failed or row.at_bound
        ),
    ]
    description = {
        "findings": findings.findings(result, mle, own_goodness, unusual),
        "warnings": warnings,
        "gamma": result.gamma,
        "rule": rule,
        "chosen": tuning["chosen"],
        "edges": [text for own, text in tuning["warnings"].items() if own != rule],
        "data": repr(result.panel).splitlines(),
        "model": repr(result).split("\n\n")[0].splitlines(),
        "estimates": result.summary().reset_index(),
        "ratios": result.rate_ratios().reset_index(),
        "against_mle": findings.against_mle(result, mle).reset_index(),
        "constraints": result.constraints.reset_index(),
        "tests": result.test_constraints().reset_index() if restricted else None,
        "goodness": own_goodness[["statistic", "value", "p_value"]].assign(
            asks=own_goodness["statistic"].map(findings.MEANINGS)
        ),
        "bootstrap": own_bootstrap[["scheme", "parameter", "bias", "mse", "lower", "upper"]],
        "samples": int(own_bootstrap["samples"].iloc[0]),
        "unusual": unusual.head(10).reset_index(),
    }
    return {
        key: {"table": value.to_dict("list")} if isinstance(value, pd.DataFrame) else value
        for key, value in description.items()
    }
