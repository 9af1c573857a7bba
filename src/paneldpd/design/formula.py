"""A formula → its terms. formulaic expands the operators, and each factor is then rebuilt from an allowed list.

What formulaic evaluates later holds only numbers, listed functions and names made here, never the user's text.
"""

import ast
import re
from collections.abc import Callable
from typing import NamedTuple

from paneldpd import limits
from paneldpd.design.operators import FormulaError, expand
from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.options import Options, as_list

# Each function, and the keywords that it takes.
FUNCTIONS = {
    **dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "center", "scale", "I"), ()),
    "poly": ("degree",),
    "bs": ("df", "degree", "knots"),
    "cr": ("df", "knots"),
}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_LOGIC = {ast.BitAnd: "&", ast.BitOr: "|"}
_HINTS = {
    "offset": " For an offset, set `exposure` to the column itself, and not to its log.",
    "factor": " Use C().",
    "ns": " Use cr().",
    "s": " Use cr() or bs().",
}
_QUOTED_NAME_STRING_OR_CARET = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'|\^""")


class Input(NamedTuple):
    """A column's values or, with a level, whether it has that level."""

    column: str
    level: str | None = None


class Factor(NamedTuple):
    label: str  # As results name it.
    code: str | None  # Python, in which v0, v1, … are the inputs. None for a plain column.
    inputs: tuple[Input, ...]
    categorical: bool = False


Term = tuple[Factor, ...]


class Written(NamedTuple):
    terms: list[Term]
    notes: list[str]  # What the formula says that has no effect.


def terms_of(options: Options) -> Written:
    if options.formula is None:
        return Written([(_column_factor(name),) for name in dict.fromkeys(as_list(options.covariates))], [])
    parser = _Parser()
    try:
        return parser.terms(options.formula)
    except FormulaError as error:
        reason = parser.restored(str(error), as_written)
        raise InputError(f"The formula {quoted(options.formula)} cannot be used. {reason}") from None


def as_written(column: str) -> str:
    """A column's name as a formula needs it."""
    return column if column.isidentifier() else f"`{column}`"


def _column_factor(name: str, categorical: bool = False) -> Factor:
    return Factor(name, None, (Input(name),), categorical)


class _Parser:
    def __init__(self) -> None:
        self.aliases: dict[str, str] = {}  # For each name in backticks, a plain one.
        self.inputs: list[Input] = []  # Of the factor that is being rebuilt.

    def terms(self, text: str) -> Written:
        if len(text) > limits.FORMULA_LENGTH:
            raise FormulaError(f"It has over {limits.FORMULA_LENGTH:,} characters.")
        response, _, right = _QUOTED_NAME_STRING_OR_CARET.sub(self.as_python, text).rpartition("~")
        if response.strip().casefold() not in ("", "count"):
            raise FormulaError("The counts are the response already, so write only what follows the ~.")
        if re.search(r"\(\s*[\w +]+\|[^|()]+\)", right) and not re.search("[<>=]", right):
            raise FormulaError("Each subject has a frailty already. For groups of subjects, set `cluster`.")
        expanded, notes = expand(right.strip() or "1")
        terms = [tuple(self.factor(source, kind) for source, kind in term) for term in expanded]
        return Written(terms, [self.restored(note) for note in notes])

    def as_python(self, found: re.Match[str]) -> str:
        """^ must be a power before anything parses it, since Python would give it the low rank of an exclusive or."""
        if found[0] == "^":
            return "**"
        if found[1] is None:
            return found[0]
        return self.aliases.setdefault(found[1], f"_quoted{len(self.aliases)}_")

    def restored(self, text: str, spelling: Callable[[str], str] = str) -> str:
        names = {alias: spelling(name) for name, alias in self.aliases.items()}
        return re.sub(r"_quoted\d+_", lambda found: names.get(found[0], found[0]), text)

    def factor(self, source: str, kind: str) -> Factor:
        if kind == "literal":
            raise FormulaError(f"{quoted(source)} is not a column. For arithmetic, write it inside I().")
        if kind == "lookup":
            return _column_factor(self.restored(source))
        self.inputs = []
        try:
            tree = ast.parse(source, mode="eval").body
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
                return self.categorical(tree)
            code = self.rebuilt(tree)
        except (SyntaxError, RecursionError, OverflowError):
            raise FormulaError(f"{quoted(self.restored(source))} cannot be read.") from None
        if not self.inputs:
            raise FormulaError(f"{quoted(self.restored(source))} names no column.")
        if not isinstance(tree, ast.Call):
            code = f"I({code})"
        label = re.sub(r"\b(np|numpy)\.", "", ast.unparse(tree))
        return Factor(self.restored(label), code, tuple(self.inputs))

    def categorical(self, node: ast.Call) -> Factor:
        name = self.column(node.args[0]) if len(node.args) == 1 else None
        if name is None or node.keywords:
            raise FormulaError("C() takes one column. To choose its reference level, set `reference`.")
        return _column_factor(name, categorical=True)

    def rebuilt(self, node: ast.expr) -> str:
        name = self.column(node)
        if name is not None:
            return self.variable(Input(name))
        match node:
            case ast.Constant(value=int() | float() as number):
                return repr(float(number))  # A power of whole numbers could fill the memory.
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return f"(-{self.rebuilt(operand)})"
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.rebuilt(operand)
            case ast.Compare(left=left, ops=[operator], comparators=[right]) if type(operator) in _COMPARISONS:
                return self.comparison(left, _COMPARISONS[type(operator)], right)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _LOGIC:
                return f"(1.0 * (({self.rebuilt(left)} != 0) {_LOGIC[type(operator)]} ({self.rebuilt(right)} != 0)))"
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
                return f"({self.rebuilt(left)} {_ARITHMETIC[type(operator)]} {self.rebuilt(right)})"
            case ast.Call():
                return self.call(node)
        hint = " Put each comparison in brackets, as in (a > 1) & (b < 2)." if isinstance(node, ast.Compare) else ""
        raise FormulaError(f"{quoted(self.restored(ast.unparse(node)))} is not allowed in a formula.{hint}")

    def comparison(self, left: ast.expr, sign: str, right: ast.expr) -> str:
        if any(isinstance(side, ast.BinOp) and type(side.op) in _LOGIC for side in (left, right)):
            raise FormulaError(
                "& and | would be worked out before the comparison. Put it in brackets, as in treated & (age > 50)."
            )
        name = self.column(left)
        if name and sign in ("==", "!=") and isinstance(right, ast.Constant) and isinstance(right.value, str):
            has_level = self.variable(Input(name, right.value))
            return has_level if sign == "==" else f"(1 - {has_level})"
        return f"(1.0 * ({self.rebuilt(left)} {sign} {self.rebuilt(right)}))"

    def call(self, node: ast.Call) -> str:
        name = re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))
        if name not in FUNCTIONS:
            hint = _HINTS.get(name) or suggestion(name, FUNCTIONS)
            allowed = listing([*FUNCTIONS, "C"], 20)
            raise FormulaError(f"The function {quoted(name)} is not allowed here.{hint} These are: {allowed}.")
        keywords = FUNCTIONS[name]
        given = dict(zip(keywords[:1], node.args[1:], strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        most_positional = 2 if keywords else 1
        if not 1 <= len(node.args) <= most_positional or set(given) - set(keywords):
            further = f", and then {listing(keywords)}" if keywords else ""
            raise FormulaError(f"{name}() takes one column{further}.")
        if name in ("bs", "cr") and not {"df", "knots"} & set(given):
            raise FormulaError(f"{name}() needs df or knots, as in {name}(age, df=4).")

        arguments = [self.rebuilt(node.args[0])]
        arguments += [f"{key}={_setting(key, value)}" for key, value in given.items()]
        if name == "cr":  # Or else it would repeat the baseline's level.
            arguments.append("constraints='center'")
        return f"{name}({', '.join(arguments)})"

    def column(self, node: ast.expr) -> str | None:
        """A name may have dots in it, as in R."""
        if isinstance(node, ast.Name):
            return self.restored(node.id)
        if isinstance(node, ast.Attribute):
            stem = self.column(node.value)
            return f"{stem}.{node.attr}" if stem else None
        return None

    def variable(self, source: Input) -> str:
        self.inputs.append(source)
        return f"v{len(self.inputs) - 1}"


def _setting(key: str, node: ast.expr) -> int | list[float]:
    try:
        value = ast.literal_eval(node)
        if key == "knots":
            return [float(knot) for knot in value]
    except (TypeError, ValueError):
        value = None
    if type(value) is not int or not 0 < value <= 50:
        kind = "a list of numbers" if key == "knots" else "a whole number from 1 to 50"
        raise FormulaError(f"{key} must be {kind}.")
    return value
