"""Writes a model's expressions, with their indices, as in a spec or in LaTeX."""

from __future__ import annotations

from fractions import Fraction

from compartml.expr.curves import curve_arguments
from compartml.expr.functions import CURVES, required_function
from compartml.expr.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Choice,
    Expr,
    Index,
    Lookup,
    Num,
    Op,
    Ref,
    Series,
    Sum,
    UnknownExpression,
    Var,
    is_op,
    num,
    split_guard,
    split_product,
    split_sum,
)
from compartml.model.definition import Definition
from compartml.model.names import spelt_level
from compartml.notation.latex import level_latex, name_latex, number_latex, text_latex

# How tightly a piece of text binds, which decides where it needs brackets.
LOOSE, CONJUNCT, COMPARED, SUM, PRODUCT, POWER, ATOM = range(7)
# A number with a longer denominator reads better as a decimal.
_LARGEST_DENOMINATOR = 10**6


def _first(index: Index) -> int:
    """What a reader calls the first position: its number if the levels count up, else 0."""
    numbers = index.numbers
    return numbers[0] if numbers and numbers[-1] - numbers[0] == len(numbers) - 1 else 0


def _linear(expr: Expr) -> tuple[list[Expr], Fraction]:
    """The terms that are not numbers, and the constant, with variables read as levels."""
    terms, constant = list[Expr](), Fraction(0)
    for term in split_sum(expr):
        sign, above, below = split_product(term)
        if isinstance(term, Num):
            constant += term.value
            continue
        terms.append(term)
        if len(above) == 1 and not below and isinstance(above[0], Var):
            constant -= sign * _first(above[0].index)
    return terms, constant


class SpecNotation:
    """Call it with an expression. Another notation overrides the public methods."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition

    def __call__(self, expr: Expr, within: int = LOOSE) -> str:
        text, binding = self._written(expr)
        return self.bracketed(text) if binding < within else text

    def _written(self, expr: Expr) -> tuple[str, int]:
        match expr:
            case Num(value):
                return self.number(value)
            case Ref(name, subscripts):
                indices = self.definition.named(name).indices
                return self.name(name, list(map(self._subscript, subscripts, indices))), ATOM
            case Sum(variables, body):
                return self.total(variables, *split_guard(body))
            case Lookup(_, subscripts):
                return self.name("table", [self(at) for at in subscripts]), ATOM
            case Choice(position, options):
                return f"[{', '.join(map(self, options))}][{self(position)}]", ATOM
            case Series():
                return self.series(expr.label), ATOM
        if isinstance(expr, Var) or is_op(expr, "+"):
            if any(isinstance(term, Var) for term in split_sum(expr)):
                return self._sum(*_linear(expr))
            return self._sum(split_sum(expr), Fraction(0))
        if not isinstance(expr, Op):
            raise UnknownExpression(expr)
        if is_op(expr, "*", "/", "neg"):
            sign, above, below = split_product(expr)
            text = self.quotient(above, below)
            return (f"-{text}", SUM) if sign < 0 else (text, PRODUCT)
        if expr.op in COMPARISONS:
            return self._comparison(expr), COMPARED
        if expr.op in ("and", "or"):
            parts = (self(arg, COMPARED) for arg in expr.args)
            return self.word(expr.op).join(parts), CONJUNCT
        return self.operation(expr)

    def _sum(self, terms: list[Expr], constant: Fraction) -> tuple[str, int]:
        def term_text(term: Expr) -> str:
            match term:
                case Var(name):
                    return self.name(name, [])
                case Op("neg", (Var(name),)):
                    return "-" + self.name(name, [])
            return self(term, SUM)

        parts = list(map(term_text, terms))
        if constant or not terms:
            parts.append(self(Num(constant)))
        rest = "".join(f" - {part[1:]}" if part[0] == "-" else f" + {part}" for part in parts[1:])
        is_atom = len(parts) == 1 and parts[0][0] != "-" and all(isinstance(t, Var) for t in terms)
        return parts[0] + rest, ATOM if is_atom else SUM

    def _subscript(self, position: Expr, index: Index) -> str:
        terms, constant = _linear(position)
        if not terms and 0 <= constant < len(index):
            return self.level(index.levels[int(constant)])
        return self._sum(terms, constant + _first(index))[0]

    def _arguments(self, call: Op) -> str:
        if call.op not in CURVES:
            return ", ".join(map(self, call.args))
        x, knots, values = curve_arguments(call.args)
        return f"{self(x)}, {self._array(knots)}, {self._array(values)}"

    def _array(self, entries: tuple[Expr, ...]) -> str:
        """By its name if it is all of a name with one index, and otherwise as a list."""
        if isinstance(entries[0], Ref) and entries[0].subscripts:
            name = entries[0].name
            in_order = tuple(Ref(name, (num(at),)) for at in range(len(entries)))
            if entries == in_order and self.definition.named(name).shape == (len(entries),):
                return self.name(name, [])
        return f"[{', '.join(map(self, entries))}]"

    def _comparison(self, expr: Op) -> str:
        """An index variable is compared with a level by name, as in `a == child`."""
        op, (left, right) = expr.op, expr.args
        (own, constant), (others, other_constant) = _linear(left), _linear(right)
        if len(own) != 1 or not isinstance(own[0], Var):
            return f"{self(left, SUM)} {self.relation(op)} {self(right, SUM)}"
        variable, bound = own[0], other_constant - constant
        position = bound - _first(variable.index)
        is_level = (
            not others and variable.index.numbers is None and position in range(len(variable.index))
        )
        text = (
            self.level(variable.index.levels[int(position)])
            if is_level
            else self._sum(others, bound)[0]
        )
        return f"{self.name(variable.name, [])} {self.relation(op)} {text}"

    def bracketed(self, text: str) -> str:
        return f"({text})"

    def word(self, word: str) -> str:
        return f" {word} "

    def relation(self, op: str) -> str:
        return op

    def level(self, level: str) -> str:
        return spelt_level(level)

    def name(self, name: str, subscripts: list[str]) -> str:
        return f"{name}[{', '.join(subscripts)}]" if subscripts else name

    def series(self, label: str) -> str:
        return f"series({spelt_level(label)})"

    def number(self, value: Fraction) -> tuple[str, int]:
        if Fraction(f"{float(value):.12g}") == value or value.denominator > _LARGEST_DENOMINATOR:
            return f"{float(value):.12g}", SUM if value < 0 else ATOM
        return str(value), SUM if value < 0 else PRODUCT

    def quotient(self, above: list[Expr], below: list[Expr]) -> str:
        text = "*".join(self(factor, POWER) for factor in above)
        bottom = "*".join(self(factor, POWER) for factor in below)
        if len(below) > 1:
            return f"{text}/({bottom})"
        return f"{text}/{bottom}" if below else text

    def total(
        self, variables: tuple[Var, ...], condition: Expr | None, body: Expr
    ) -> tuple[str, int]:
        loops = ", ".join(f"{variable.name} in {variable.index.name}" for variable in variables)
        if condition:
            loops += f" if {self(condition)}"
        return f"sum({self(body)} for {loops})", ATOM

    def operation(self, expr: Op) -> tuple[str, int]:
        args = expr.args
        if expr.op == "^":
            return f"{self(args[0], ATOM)}^{self(args[1], ATOM)}", POWER
        if expr.op == "if":
            return (
                f"if {self(args[0], CONJUNCT)} then {self(args[1], SUM)} else {self(args[2])}",
                LOOSE,
            )
        if expr.op == "not":
            return f"not {self(args[0], COMPARED)}", CONJUNCT
        if expr.op in ("t", "pi"):
            return expr.op, ATOM
        name = "held" if expr.op == "held" else required_function(expr).name
        return f"{name}({self._arguments(expr)})", ATOM


_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}


class LatexNotation(SpecNotation):
    def bracketed(self, text: str) -> str:
        return rf"\left({text}\right)"

    def word(self, word: str) -> str:
        return rf"\text{{ {word} }}"

    def relation(self, op: str) -> str:
        return _RELATIONS.get(op, op)

    def level(self, level: str) -> str:
        return level_latex(level)

    def name(self, name: str, subscripts: list[str]) -> str:
        return name_latex(name, subscripts)

    def series(self, label: str) -> str:
        return rf"\text{{{text_latex(label)}}}(t)"

    def number(self, value: Fraction) -> tuple[str, int]:
        text, binding = super().number(value)
        if "/" in text:
            fraction = rf"\frac{{{abs(value.numerator)}}}{{{value.denominator}}}"
            return "-" + fraction if value < 0 else fraction, binding
        return number_latex(float(value), 12), min(binding, PRODUCT) if "e" in text else binding

    def _factors(self, factors: list[Expr]) -> str:
        parts = [self(factor, PRODUCT if len(factors) > 1 else LOOSE) for factor in factors]
        for at, factor in enumerate(factors[:-1]):
            parts[at] = self.bracketed(parts[at]) if isinstance(factor, Sum) else parts[at]
        return parts[0] + "".join(
            (r" \cdot " if part[0].isdigit() else r"\,") + part for part in parts[1:]
        )

    def quotient(self, above: list[Expr], below: list[Expr]) -> str:
        if below:
            return rf"\frac{{{self._factors(above)}}}{{{self._factors(below)}}}"
        return self._factors(above) if len(above) > 1 else self(above[0], PRODUCT)

    def total(
        self, variables: tuple[Var, ...], condition: Expr | None, body: Expr
    ) -> tuple[str, int]:
        below = ",".join(name_latex(variable.name) for variable in variables)
        if condition:
            below += rf"\,:\,{self(condition)}"
        return rf"\sum_{{{below}}} {self(body, PRODUCT)}", PRODUCT

    def operation(self, expr: Op) -> tuple[str, int]:
        op, args = expr.op, expr.args
        if op == "^":
            return f"{{{self(args[0], ATOM)}}}^{{{self(args[1])}}}", POWER
        if op == "if" and args[2] == ZERO:
            indicator = rf"\mathbf{{1}}_{{{self(args[0])}}}"
            return (
                indicator if args[1] == ONE else rf"{indicator}\,{self(args[1], PRODUCT)}"
            ), PRODUCT
        if op == "if":
            cases = (
                rf"{self(args[1])} & \text{{if }} {self(args[0])} \\ {{}}{self(args[2])} & "
                rf"\text{{otherwise}}"
            )
            return rf"\begin{{cases}} {cases} \end{{cases}}", SUM - 1
        if op in ("t", "pi"):
            return {"t": "t", "pi": r"\pi"}[op], ATOM
        inside = self._arguments(expr)
        if op == "not":
            return rf"\neg\left({inside}\right)", ATOM
        template = None if op == "held" else required_function(expr).latex
        if template:
            return template % inside, ATOM
        return rf"\operatorname{{{op}}}\left({inside}\right)", ATOM
