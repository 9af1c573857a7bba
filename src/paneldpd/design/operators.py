"""A formula's operators → its terms, as formulaic expands them.

Outside a function, +, −, * and ^ build terms and are not arithmetic. Where that would silently drop what the user
wrote, as in `age + age^2`, the formula is refused.
"""

import math
import re
from typing import Any

from paneldpd import limits

_INSIDE_I = "Outside I(), that sign builds terms and is not arithmetic."


class FormulaError(Exception):
    """Why a formula cannot be used."""


def expand(text: str) -> tuple[list[list[tuple[str, str]]], list[str]]:
    """Each term but the intercept, as the text and kind (lookup, python or literal) of its factors; and warnings."""
    from formulaic import Formula  # Slow to import, and a model without covariates does without.
    from formulaic.parser import DefaultFormulaParser

    try:
        tree = DefaultFormulaParser().get_ast(text)
        _check(tree)
        idle = _idle_subtractions(tree)
        formula: Any = Formula(text)
        terms = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in formula]
    except FormulaError:
        raise
    except Exception as error:  # formulaic passes on whatever Python's own parser raises.
        uncoloured = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        cause = uncoloured.partition("\n")[0].rstrip(".")
        raise FormulaError(f"{cause}. Put a name with spaces or signs in backticks, as in `body weight`.") from None
    if not terms or terms[0] != [("1", "literal")]:
        raise FormulaError("The baseline takes the place of the intercept, which cannot be removed.")
    notes = [f"The formula subtracts {term}, which it does not have, and so ignores it. {_INSIDE_I}" for term in idle]
    return terms[1:], notes


def _check(node: Any) -> int:
    """The most terms that a node of formulaic's tree can give. It is checked before they are expanded."""
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    sizes = [_check(operand) for operand in node.args]
    if len(sizes) != 2:
        return sum(sizes)
    left, right = node.args
    if symbol == "**":
        power = int(str(right)) if str(right).isdigit() else 1
        most = sizes[0] ** min(power, 64)
    elif symbol in ("+", "-"):
        most = sum(sizes)
    else:
        most = math.prod(sizes) + sum(sizes)
    if most > limits.FORMULA_TERMS:
        raise FormulaError("It has too many products, or too high a power. Write out the terms that you need.")

    if symbol in ("*", "/") and any(re.fullmatch(r"[\d.]+", str(side)) and str(side) != "1" for side in node.args):
        raise FormulaError(f"{_INSIDE_I} Write it as in I(age {symbol} 10).")
    if symbol == "**" and hasattr(left, "operator") and len(list(left.to_terms())) == 1:
        raise FormulaError(f"The power {right} of one term would be that term alone. {_INSIDE_I} Put it inside I().")
    if symbol == "**" and sizes[0] == 1:
        raise FormulaError(f"{left}^{right} would be {left} alone. {_INSIDE_I} Write I({left}^{right}).")
    if symbol in ("*", ":"):
        for one, other in ((left, right), (right, left)):
            if not hasattr(one, "operator") and str(one) in _operands(other):
                raise FormulaError(f"{one}{symbol}{one} would be {one} alone. {_INSIDE_I} Write I({one}^2).")
    if symbol == "-" and str(right) not in ("0", "1") and re.fullmatch(r"[\d.]+", str(right)):
        raise FormulaError(f"It would ignore the - {right}. {_INSIDE_I} Write it as in I(age - {right}).")
    return most


def _idle_subtractions(node: Any) -> list[str]:
    if not hasattr(node, "operator"):
        return []
    idle = [term for operand in node.args for term in _idle_subtractions(operand)]
    if node.operator.symbol == "-" and len(node.args) == 2:
        left, right = (list(operand.to_terms()) for operand in node.args)
        if not set(left) & set(right):
            idle += [str(term) for term in right if str(term) not in ("0", "1")]
    return idle


def _operands(node: Any) -> list[str]:
    """The single factors in a chain of sums and products."""
    if not hasattr(node, "operator"):
        return [str(node)]
    if node.operator.symbol not in ("*", ":", "+"):
        return []
    return [factor for operand in node.args for factor in _operands(operand)]
