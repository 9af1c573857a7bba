"""Terms → the matrix of covariates, built by formulaic, for the panel's rows or for new ones."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.design.covariates import Covariate, describe_covariates, report
from paneldpd.design.formula import Factor, Term
from paneldpd.errors import InputError, quoted
from paneldpd.panel import Panel

_CONTEXT = {"log1p": np.log1p, "sqrt": np.sqrt, "abs": np.abs}  # formulaic has the other functions.
_PART = re.compile(r"(.*?)(?:\[(?:T\.)?(\d+)\])?")


@dataclass(frozen=True)
class Terms:
    terms: Sequence[Term] = ()
    covariates: Mapping[str, Covariate] = field(default_factory=dict)  # The columns that they use.
    names: Sequence[str] = ()  # For each column of the matrix: its name, and its term's.
    owners: Sequence[str] = ()
    _built: Any = None  # formulaic's record of the centres, knots and coding.

    def matrix(self, data: pd.DataFrame) -> Array:
        """(rows, columns), for new rows."""
        if not self.terms:
            return np.empty((len(data), 0))
        matrix = np.asarray(self._evaluated(self._built, data), float)[:, 1:]
        if len(wrong := np.argwhere(~np.isfinite(matrix))):
            raise InputError(f"{quoted(self.owners[wrong[0, 1]])} is not a number for the values that were given.")
        return matrix

    @property
    def _factors(self) -> dict[str, Factor]:
        """By the code that formulaic sees, in which f2 is the third factor, and f2v0 its first input."""
        factors = dict.fromkeys(factor for term in self.terms for factor in term)
        return {
            re.sub(r"\bv(?=\d)", f"f{place}v", factor.code) if factor.code else f"f{place}": factor
            for place, factor in enumerate(factors)
        }

    def _evaluated(self, specification: Any, data: pd.DataFrame) -> Any:
        columns: dict[str, Any] = {}
        for place, factor in enumerate(self._factors.values()):
            for number, (name, level) in enumerate(factor.inputs):
                covariate = self.covariates[name]
                if factor.code:
                    columns[f"f{place}v{number}"] = covariate.numbers(data[name], level)
                elif covariate.levels is None:
                    columns[f"f{place}"] = covariate.numbers(data[name])
                else:
                    columns[f"f{place}"] = pd.Categorical.from_codes(
                        covariate.codes(data[name]), range(len(covariate.levels))
                    )
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                frame = pd.DataFrame(columns, copy=False)
                return specification.get_model_matrix(frame, context=_CONTEXT, output="numpy", na_action="ignore")
        except Exception as error:  # It wraps whatever a function raises.
            cause = str(error.__cause__ or error).partition("\n")[0]
            label = next((own.label for code, own in self._factors.items() if code in str(error)), "The formula")
            if "extend beyond" in cause:
                cause = "A value lies outside the range that the spline was fitted on"
            raise InputError(f"{label} cannot be worked out. {cause.rstrip('.')}.") from None

    def _name(self, built: str) -> str:
        """site:B for a level, cr(age, df=3):2 for one of a function's columns, and : between the factors too."""
        parts, factors = list[str](), self._factors
        for code, number in (found.groups() for found in map(_PART.fullmatch, built.split(":")) if found):
            levels = None if (factor := factors[code]).code else self.covariates[factor.label].levels
            parts += [factor.label] if number is None else [factor.label, levels[int(number)] if levels else number]
        return ":".join(parts)


def build_terms(panel: Panel, terms: Sequence[Term], reference: Mapping[str, Any]) -> tuple[Terms, Array]:
    """The terms with the panel's own spelling of each column, and their matrix."""

    def spelt(factor: Factor) -> Factor:
        inputs = tuple((str(panel.column(name, "a covariate").name), level) for name, level in factor.inputs)
        return Factor(factor.label if factor.code else inputs[0][0], factor.code, inputs)

    factors = [factor for term in terms for factor in term]
    names = [name for factor in factors for name, _ in spelt(factor).inputs]
    categorical = {spelt(factor).label for factor in factors if factor.categorical}
    covariates = describe_covariates(panel, names, reference, categorical)
    found = Terms(list(dict.fromkeys(tuple(map(spelt, term)) for term in terms)), covariates)
    if not terms:
        return found, found.matrix(panel.data)
    _require_few(found, len(panel.events))

    from formulaic import SimpleFormula
    from formulaic.parser import types

    codes = {factor: code for code, factor in found._factors.items()}
    coded = [
        types.Term([types.Factor(codes[factor], eval_method="python" if factor.code else "lookup") for factor in term])
        for term in found.terms
    ]
    built = found._evaluated(
        SimpleFormula([types.Term([types.Factor("1", eval_method="literal")]), *coded]), panel.data
    )
    labels = {own: ":".join(factor.label for factor in term) for own, term in zip(coded, found.terms, strict=True)}
    columns = [
        (found._name(name), labels[part.term]) for part in built.model_spec.structure[1:] for name in part.columns
    ]
    names, owners, matrix = (
        [name for name, _ in columns],
        [owner for _, owner in columns],
        np.asfortranarray(np.asarray(built)[:, 1:], float),  # All that follows goes by column.
    )
    if not np.isfinite(matrix.sum()):
        _name_undefined(panel, found, owners, matrix)
    return replace(found, names=names, owners=owners, _built=built.model_spec), matrix


def _require_few(terms: Terms, events: int) -> None:
    def width(factor: Factor) -> int:
        levels = None if factor.code else terms.covariates[factor.label].levels
        return 1 if levels is None else len(levels) - 1

    widths = {
        ":".join(factor.label for factor in term): np.prod([*map(width, term)], dtype=float) for term in terms.terms
    }
    if sum(widths.values()) * events > limits.PARAMETERS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The model would have over {limits.PARAMETERS} parameters. {quoted(widest)} adds "
            f"{widths[widest]:,.0f} for each event type."
        )


def _name_undefined(panel: Panel, terms: Terms, owners: list[str], matrix: Array) -> None:
    place = np.isfinite(matrix).all(axis=0).argmin()
    inputs = [
        factor.inputs[0][0] for factor in terms._factors.values() if factor.code and factor.label in owners[place]
    ]
    remedy = "A log needs values above 0, and log1p values from 0 up."
    column = panel.data[inputs[0] if inputs else next(iter(terms.covariates))]
    report(panel, [(column, ~np.isfinite(matrix[:, place]), f"leaves {owners[place]} undefined", remedy)])
