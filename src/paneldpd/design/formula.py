"""A formula → its terms. formulaic expands the operators, and each factor is then rebuilt from an allowed list.

What formulaic evaluates later holds only numbers, listed functions and names made here, never the user's text.
"""

import ast
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

from paneldpd import limits
from paneldpd.errors import InputError, listing, quoted, suggestion

# Each function, and the keywords that it takes.
FUNCTIONS = {
    **dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "center", "scale", "I"), ()),
    "poly": ("degree",),
    "bs": ("df", "degree", "knots"),
    "cr": ("df", "knots"),
}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_HINTS = {
    "offset": " For an offset, set `exposure`.",
    "factor": " Use C().",
    "ns": " Use cr().",
    "s": " Use cr() or bs().",
}


class Factor(NamedTuple):
    label: str  # As results name it.
    code: str | None  # Python, in which v0, v1, … are the inputs. None for a plain column.
    inputs: tuple[tuple[str, str | None], ...]  # A column's values, or with a level, whether it has that level.
    categorical: bool = False


Term = tuple[Factor, ...]


def plain_terms(columns: Sequence[str]) -> list[Term]:
    return [(Factor(name, None, ((name, None),)),) for name in dict.fromkeys(columns)]


def parse_formula(text: str) -> list[Term]:
    return _Parser(text).terms()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.quoted_names = text, dict[str, str]()
        self.inputs: list[tuple[str, str | None]] = []

    def terms(self) -> list[Term]:
        from formulaic import Formula  # Slow to import, and a model without covariates does without.

        def alias(found: re.Match[str]) -> str:
            known = {name: short for short, name in self.quoted_names.items()}
            self.quoted_names[short := known.get(found[1], f"_quoted{len(known)}_")] = found[1]
            return short

        left, _, right = re.sub(r"`([^`]+)`", alias, self.text).rpartition("~")
        self.require_modest(right)
        if left.strip().casefold() not in ("", "count"):
            self.fail("The counts are the response already, so write only what follows the ~.")
        if re.search(r"\(\s*[\w +]+\|[^|()]+\)", right) and not re.search("[<>=]", right):
            self.fail("Each subject has a frailty already. For groups of subjects, set `cluster`.")
        try:
            formula: Any = Formula(right.strip() or "1")
            parsed = [[(factor.expr, factor.eval_method.value) for factor in term.factors] for term in formula]
        except Exception as error:  # formulaic passes on whatever Python's own parser raises.
            cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0].rstrip(".")
            self.fail(f"{self.restored(cause)}. Put a name with spaces or signs in backticks, as in `body weight`.")
        if not parsed or parsed[0] != [("1", "literal")] or not all(isinstance(term, list) for term in parsed):
            self.fail("The baseline takes the place of the intercept, which cannot be removed.")
        return [tuple(self.factor(*factor) for factor in term) for term in parsed[1:]]

    def require_modest(self, text: str) -> None:
        """Each product doubles the terms, so their number is checked before they are expanded."""
        if len(self.text) > limits.FORMULA_LENGTH:
            self.fail(f"It has over {limits.FORMULA_LENGTH:,} characters.")
        powers = re.findall(r"\)\s*(?:\*\*|\^)\s*([\d(]+)", text)
        if len(re.findall(r"(?<!\*)\*(?!\*)|\)\s*:\s*\(", text)) > limits.FORMULA_PRODUCTS or (
            len(powers) > 3 or set(powers) - set("123") or re.search(r"(\*\*|\^)\s*\d+[\s)]*(\*\*|\^)", text)
        ):
            self.fail("It has too many products, or too high a power. Write out the terms that you need.")

    def factor(self, source: str, kind: str) -> Factor:
        if kind == "literal":
            self.fail(f"{quoted(source)} is not a column. For arithmetic, write it inside I().")
        if kind == "lookup":
            return plain_terms([self.restored(source)])[0][0]
        try:
            tree = ast.parse(source.replace("^", "**"), mode="eval").body
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
                if len(tree.args) != 1 or tree.keywords or (name := self.column(tree.args[0])) is None:
                    self.fail("C() takes one column. To choose its reference level, set `reference`.")
                return Factor(name, None, ((name, None),), categorical=True)
            self.inputs = []
            code = self.rebuilt(tree)
        except (SyntaxError, RecursionError, OverflowError):
            self.fail(f"{quoted(self.restored(source))} cannot be read.")
        if not self.inputs:
            self.fail(f"{quoted(self.restored(source))} names no column.")
        label = re.sub(r"\b(np|numpy)\.", "", ast.unparse(tree))
        return Factor(self.restored(label), code if isinstance(tree, ast.Call) else f"I({code})", tuple(self.inputs))

    def rebuilt(self, node: ast.expr) -> str:
        if (name := self.column(node)) is not None:
            return self.input(name, None)
        match node:
            case ast.Constant(value=int() | float() as number):
                return repr(float(number))  # A power of whole numbers could fill the memory.
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return f"({'-' * isinstance(op, ast.USub)}{self.rebuilt(operand)})"
            case ast.Compare(
                left=left, ops=[ast.Eq() | ast.NotEq() as op], comparators=[ast.Constant(value=str() as level)]
            ):
                if (name := self.column(left)) is not None:
                    return f"({'1 - ' * isinstance(op, ast.NotEq)}{self.input(name, level)})"
            case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(op, _COMPARISONS):
                sides = [ast.Name(self.rebuilt(side)) for side in (left, right)]
                return f"(1.0 * ({ast.unparse(ast.Compare(sides[0], [op], [sides[1]]))}))"
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                return (
                    f"(1.0 * (({self.rebuilt(left)} != 0) {'&|'[isinstance(op, ast.BitOr)]} ({self.rebuilt(right)} "
                    "!= 0)))"
                )
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS):
                return f"({ast.unparse(ast.BinOp(ast.Name(self.rebuilt(left)), op, ast.Name(self.rebuilt(right))))})"
            case ast.Call():
                return self.call(node)
        self.fail(f"{quoted(self.restored(ast.unparse(node)))} is not allowed in a formula.")

    def call(self, node: ast.Call) -> str:
        name = re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))
        if name not in FUNCTIONS:
            hint = _HINTS.get(name) or suggestion(name, FUNCTIONS)
            self.fail(
                f"The function {quoted(name)} is not allowed here.{hint} These are: {listing([*FUNCTIONS, 'C'], 20)}."
            )
        known = FUNCTIONS[name]
        given = dict(zip(known[:1], node.args[1:], strict=False)) | {
            str(each.arg): each.value for each in node.keywords
        }
        if not node.args or len(node.args) > 1 + bool(known) or set(given) - set(known):
            self.fail(f"{name}() takes one column{f', and then {listing(known)}' * bool(known)}.")
        if name in ("bs", "cr") and not {"df", "knots"} & set(given):
            self.fail(f"{name}() needs df or knots, as in {name}(age, df=4).")
        settings = [f"{key}={self.setting(key, value)}" for key, value in given.items()]
        settings += ["constraints='center'"] * (name == "cr")  # Or else it would repeat the baseline's level.
        return f"{name}({', '.join([self.rebuilt(node.args[0]), *settings])})"

    def setting(self, key: str, node: ast.expr) -> int | list[float]:
        try:
            value = ast.literal_eval(node)
            if key == "knots":
                return [float(knot) for knot in value]
        except (TypeError, ValueError):
            value = None
        if type(value) is not int or not 0 < value <= 50:
            self.fail(f"{key} must be {'a list of numbers' if key == 'knots' else 'a whole number from 1 to 50'}.")
        return value

    def column(self, node: ast.expr) -> str | None:
        """A name may have dots in it, as in R."""
        if isinstance(node, ast.Attribute) and (stem := self.column(node.value)):
            return f"{stem}.{node.attr}"
        return self.restored(node.id) if isinstance(node, ast.Name) else None

    def input(self, column: str, level: str | None) -> str:
        self.inputs.append((column, level))
        return f"v{len(self.inputs) - 1}"

    def restored(self, text: str) -> str:
        return re.sub(r"_quoted\d+_", lambda found: self.quoted_names.get(found[0], found[0]), text)

    def fail(self, reason: str) -> NoReturn:
        raise InputError(f"The formula {quoted(self.text)} cannot be used. {reason}") from None
