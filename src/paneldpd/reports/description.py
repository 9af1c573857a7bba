"""The words and tables of an analysis's report, as plain values that can be stored."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from paneldpd.estimation.comparison import with_mle
from paneldpd.estimation.printing import heading
from paneldpd.estimation.result import Fit
from paneldpd.labels import USABLE, estimator_label
from paneldpd.reports import findings
from paneldpd.reports.analysis import at_gamma, gamma_column

_FATES = {
    "at_bound": "has a parameter at a limit of its range.",
    "misfit": "failed: it misses the bulk of the data. It is not bootstrapped or drawn.",
}
_SHOWN = 10  # Rows of a long table.


def describe_analysis(
    result: Fit,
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
        at_gamma(table[table["restricted"] == restricted], gamma_column(result)) for table in (bootstrap, goodness)
    )
    irregular = estimates[estimates["status"] != "converged"].drop_duplicates(["gamma", "restricted"])
    failed = set(irregular.loc[~irregular["status"].isin(USABLE), "gamma"])
    mle, samples = result._mle, int(own_bootstrap["samples"].iloc[0])
    warnings = [
        *result.panel.warnings,
        *result.warnings,
        *(text for own, text in tuning["warnings"].items() if own == rule),
        *(
            f"The {('restricted ' if row.restricted else 'unrestricted ') * restricted}fit "
            f"({estimator_label(row.gamma)}) "
            + _FATES.get(row.status, f"failed, with the status {row.status}. It is not bootstrapped or drawn.")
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
        "findings": findings.findings(result, own_goodness, unusual),
        "warnings": warnings,
        "gamma": result.gamma,
        "rule": rule,
        "chosen": tuning["chosen"],
        "edges": [
            *(text for own, text in tuning["warnings"].items() if own != rule),
            *(
                f"The fit that {estimator_label(own)} chose failed."
                for own, gamma in tuning["chosen"].items()
                if gamma in failed
            ),
        ],
        "data": repr(result.panel).splitlines(),
        "model": heading(result),
        "estimates": with_mle(result, Fit.summary).reset_index(),
        "ratios": with_mle(result, Fit.rate_ratios).reset_index(),
        "screened": result._screening is not None,
        "failed": not result.converged,
        "set_aside": (result if result.converged else mle).set_aside.head(_SHOWN),
        "set_aside_rows": len(result.set_aside),
        "constraints": result.constraints.reset_index(),
        "tests": result.test_constraints().reset_index() if restricted else None,
        "goodness": own_goodness[["statistic", "value", "p_value"]].assign(
            asks=own_goodness["statistic"].map(findings.MEANINGS)
        ),
        "bootstrap": own_bootstrap[["scheme", "parameter", "bias", "mse", "lower", "upper"]],
        "samples": samples,
        "unusual": unusual.head(_SHOWN).reset_index(),
    }
    return {
        key: {"table": value.to_dict("list")} if isinstance(value, pd.DataFrame) else value
        for key, value in description.items()
    }
