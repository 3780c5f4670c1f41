"""LLVM's builder behind values with operators, so that a stepper reads like its formula.

Nothing is computed here. Each operation appends an instruction to the function being written:

    for row in code.loop(size):            # writes a loop, whose body Python runs only once
        y[row] = y[row] + h * k[row]       # writes two loads, a product, a sum and a store

A value is known only when the compiled code runs, so Python's `if` cannot test it. Use
`flag.where(a, b)` to choose in each lane, or `with code.when(flag)` to write a branch.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

REAL, WHOLE = ir.DoubleType(), ir.IntType(64)
# A shorter loop is written out, so that its values can stay in registers.
_LONGEST_UNROLLED = 24
# A function with more instructions would take too long to compile once for each of its calls.
_LONGEST_INLINED = 700
# LLVM has vector instructions for these. Any other function is called once for each lane.
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil")


def _element(kind: ir.Type) -> ir.Type:
    """The type of one lane."""
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _operator(
    real: str, whole: str, swapped: bool = False
) -> Callable[[Value, Value | float], Value]:
    """An operator of `Value`, from the names of its instructions for reals and for integers."""

    def apply(self: Value, other: Value | float) -> Value:
        pair = self._paired(other)
        is_real = _element(self.raw.type) == REAL
        # The compiler may fuse a product into a sum, but must keep the order of operations.
        flags = {"flags": ["contract"]} if is_real else {}
        method = getattr(self.code.builder, real if is_real else whole)
        return Value(self.code, method(*(pair[::-1] if swapped else pair), **flags))

    return apply


def _comparison(symbol: str) -> Callable[[Value, Value | float], Value]:
    def apply(self: Value, other: Value | float) -> Value:
        builder = self.code.builder
        method = builder.fcmp_ordered if _element(self.raw.type) == REAL else builder.icmp_signed
        return Value(self.code, method(symbol, *self._paired(other)))

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A number or a flag, or a vector with one for each lane."""

    code: FunctionBuilder
    raw: ir.Value

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", True)
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def like(self, other: Value | float) -> Value:
        """A plain number as a constant of this value's type. A `Value` is passed through."""
        if isinstance(other, Value):
            return other
        kind = self.raw.type
        number = float(other) if _element(kind) == REAL else int(other)
        if not self.length:
            return Value(self.code, kind(number))
        # llvmlite would spell the number out for each lane, which is slow to write and to read.
        constant = ir.FormattedConstant(kind.element, f"splat ({kind.element(number)})")
        constant.type = kind
        return Value(self.code, constant)

    def _paired(self, other: Value | float) -> tuple[ir.Value, ir.Value]:
        """The operands of an instruction. Beside a vector, a single number is repeated."""
        left, right = self, self.like(other)
        if left.length and not right.length:
            right = right.repeated(left.length)
        elif right.length and not left.length:
            left = left.repeated(right.length)
        return left.raw, right.raw

    @property
    def length(self) -> int:
        """How many entries a vector has; 0 for a single number."""
        return self.raw.type.count if isinstance(self.raw.type, ir.VectorType) else 0

    def __neg__(self) -> Value:
        return self * -1

    def __invert__(self) -> Value:
        return self ^ 1

    def __abs__(self) -> Value:
        return self.code.function("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the code runs")

    def lane(self, at: int | Value) -> Value:
        if not self.length:
            return self
        return Value(
            self.code, self.code.builder.extract_element(self.raw, self.code.whole(at).raw)
        )

    def any(self) -> Value:
        """Whether a flag is up in any lane."""
        if not self.length:
            return self
        bits = self.code.builder.bitcast(self.raw, ir.IntType(self.raw.type.count))
        return Value(self.code, bits).differs(0)

    def count(self) -> Value:
        """In how many lanes a flag is up."""
        builder = self.code.builder
        bits = builder.bitcast(self.raw, ir.IntType(self.raw.type.count))
        return Value(self.code, builder.ctpop(builder.zext(bits, WHOLE)))

    def repeated(self, count: int) -> Value:
        """A vector with this one number in each of `count` places."""
        builder, blank = self.code.builder, ir.VectorType(self.raw.type, count)(ir.Undefined)
        first = builder.insert_element(blank, self.raw, WHOLE(0))
        zeros = ir.VectorType(ir.IntType(32), count)(None)
        return Value(self.code, builder.shuffle_vector(first, blank, zeros))

    def plus_in_any_order(self, other: Value) -> Value:
        """For a running total. The compiler may then add several terms at once.

        If the total is a single number and `other` a vector, all its entries are added.
        """
        terms = [other.lane(at) for at in range(other.length)] if not self.length else []
        total = self.raw
        for term in terms or [other]:
            total = self.code.builder.fadd(total, term.raw, flags=["contract", "reassoc"])
        return Value(self.code, total)

    def where(self, then: Value | float, otherwise: Value | float) -> Value:
        """In each lane, `then` if this flag is up and else `otherwise`."""
        if isinstance(then, Value):
            model = then
        elif isinstance(otherwise, Value):
            model = otherwise
        else:
            model = self.code.real(0)
        chosen = self.code.builder.select(self.raw, *model.like(then)._paired(otherwise))
        return Value(self.code, chosen)

    def at_least(self, other: Value | float) -> Value:
        """The larger of the two. If this value is NaN, the result is `other`."""
        return (self > other).where(self, other)

    def at_most(self, other: Value | float) -> Value:
        return (self < other).where(self, other)

    def sign(self) -> Value:
        return (self > 0).where(1, 0) - (self < 0).where(1, 0)

    def as_bits(self, kind: ir.Type) -> Value:
        """The same bits, read as another kind of number."""
        return Value(self.code, self.code.builder.bitcast(self.raw, self._shaped(kind)))

    def converted(self, kind: ir.Type) -> Value:
        """The same number as a real, or rounded towards zero as an integer."""
        convert = self.code.builder.sitofp if kind == REAL else self.code.builder.fptosi
        return Value(self.code, convert(self.raw, self._shaped(kind)))

    def _shaped(self, kind: ir.Type) -> ir.Type:
        return ir.VectorType(kind, self.length) if self.length else kind


# A position in an array. In code for one lane, a range gives all its entries as one vector.
Place = int | Value | range


@dataclass(frozen=True, eq=False)
class Array:
    """A place in memory. To index it loads or stores, and to add to it moves further along."""

    code: FunctionBuilder
    pointer: ir.Value

    def __add__(self, offset: int | Value) -> Array:
        if isinstance(offset, int) and offset == 0:
            return self
        offsets = [self.code.whole(offset).raw]
        return Array(self.code, self.code.builder.gep(self.pointer, offsets, inbounds=True))

    def __getitem__(self, at: Place) -> Value:
        return Value(self.code, self.code.builder.load(self._pointer_to(at), align=8))

    def __setitem__(self, at: Place, value: Value | float) -> None:
        value = value if isinstance(value, Value) else self[at].like(value)
        self.code.builder.store(value.raw, self._pointer_to(at), align=8)

    def _pointer_to(self, at: Place) -> ir.Value:
        if isinstance(at, range):
            return (self + at.start).of(ir.VectorType(REAL, len(at))).pointer
        return (self + at).pointer

    def of(self, kind: ir.Type) -> Array:
        """The same memory, read as entries of another type."""
        return Array(self.code, self.code.builder.bitcast(self.pointer, kind.as_pointer()))


class Variable:
    """A value that can be assigned again, as one that changes in a loop must be."""

    def __init__(self, start: Value) -> None:
        self._code = start.code
        with self._code.builder.goto_entry_block():
            self._slot = self._code.builder.alloca(start.raw.type)
        self.value = start

    @property
    def value(self) -> Value:
        return Value(self._code, self._code.builder.load(self._slot))

    @value.setter
    def value(self, new: Value) -> None:
        self._code.builder.store(new.raw, self._slot)


class FunctionBuilder:
    """One function being written, for `width` lanes. The arrays that it takes must not overlap."""

    def __init__(self, module: ir.Module, name: str, kinds: Sequence[ir.Type], width: int) -> None:
        self.module, self.width, self.lanes = module, width, lanes_of(width)
        self.raw = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
        entry, body = (self.raw.append_basic_block() for _ in range(2))
        ir.IRBuilder(entry).branch(body)
        self.builder, self.arguments = ir.IRBuilder(body), list[Any]()
        for argument in self.raw.args:
            if argument.type.is_pointer:
                argument.add_attribute("noalias")
                self.arguments.append(Array(self, argument))
            else:
                self.arguments.append(Value(self, argument))

    def finish(self) -> FunctionBuilder:
        self.builder.ret_void()
        return self

    def inline_if_short(self) -> None:
        """Has the body copied into each caller, so that values pass in registers."""
        blocks = self.raw.blocks
        has_loops = len(blocks) > 2
        if not has_loops and len(blocks[-1].instructions) <= _LONGEST_INLINED:
            self.raw.attributes.add("alwaysinline")

    def call(self, other: FunctionBuilder, *arguments: Array | Value) -> None:
        self.builder.call(
            other.raw, [a.pointer if isinstance(a, Array) else a.raw for a in arguments]
        )

    def scratch(self, count: int) -> Array:
        """An array of the function's own, which the compiler may keep in registers."""
        with self.builder.goto_entry_block():
            block = self.builder.alloca(ir.ArrayType(self.lanes, count))
        return Array(self, block).of(self.lanes)

    def whole(self, number: int | Value) -> Value:
        return number if isinstance(number, Value) else Value(self, ir.Constant(WHOLE, number))

    def real(self, number: float | Value) -> Value:
        """The same in every lane."""
        if isinstance(number, Value):
            return number.repeated(self.width) if self.width > 1 else number
        return Value(self, ir.Constant(self.lanes, None)).like(number)

    def false(self) -> Value:
        """A flag that is down in every lane."""
        return self.real(0) > 0

    def joined(self, lanes: Sequence[Value]) -> Value:
        """The vector that has these numbers in its lanes."""
        if len(lanes) == 1:
            return lanes[0]
        vector = ir.Constant(ir.VectorType(lanes[0].raw.type, len(lanes)), ir.Undefined)
        for at, lane in enumerate(lanes):
            vector = self.builder.insert_element(vector, lane.raw, self.whole(at).raw)
        return Value(self, vector)

    def in_groups(self, count: Value) -> Iterator[Callable[[int | Value], Value]]:
        """A loop over `count` items, `width` at a time. It yields a function from lane to item.

        In the last group, spare lanes repeat the last item.
        """

        def position(first: Value, lane: int | Value) -> Value:
            return (first + lane).at_most(count - 1)

        for group in self.loop((count + (self.width - 1)) / self.width):
            yield functools.partial(position, group * self.width)

    def function(self, name: str, *values: Value) -> Value:
        """One of the C library's mathematical functions."""
        if name in _INTRINSICS:
            suffix = f"v{values[0].length}f64" if values[0].length else "f64"
            return self._external(f"llvm.{name}.{suffix}", values)
        lanes = ([value.lane(at) for value in values] for at in range(self.width))
        return self.joined([self._external(name, each) for each in lanes])

    def _external(self, name: str, values: Sequence[Value]) -> Value:
        kinds = [value.raw.type for value in values]
        known = self.module.globals.get(name)
        declared = known or ir.Function(self.module, ir.FunctionType(kinds[0], kinds), name)
        return Value(self, self.builder.call(declared, [value.raw for value in values]))

    def when(self, flag: Value) -> contextlib.AbstractContextManager[None]:
        return self.builder.if_then(flag.raw)

    @contextlib.contextmanager
    def while_(self, condition: Callable[[], Value]) -> Iterator[None]:
        head, body, after = (self.raw.append_basic_block() for _ in range(3))
        self.builder.branch(head)
        self.builder.position_at_end(head)
        self.builder.cbranch(condition().raw, body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(head)
        self.builder.position_at_end(after)

    @contextlib.contextmanager
    def repeat_while(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Like `while_`, but the body runs at least once, so its values can be read after it."""
        body, after = (self.raw.append_basic_block() for _ in range(2))
        self.builder.branch(body)
        self.builder.position_at_end(body)
        yield
        self.builder.cbranch(condition().raw, body, after)
        self.builder.position_at_end(after)

    def loop(self, end: int | Value, start: int | Value = 0) -> Iterator[Value]:
        """The body of a `for` over this is written once, and runs for each position."""
        at = Variable(self.whole(start))
        with self.while_(lambda: at.value < end):
            yield at.value
            at.value = at.value + 1

    def each(self, count: int) -> Iterator[int | Value]:
        """Like `loop`, but written out if that is short."""
        yield from range(count) if count <= _LONGEST_UNROLLED else self.loop(count)

    def in_bulk(self, count: int) -> Iterator[Place]:
        """Like `each`, for the same work at every position. One lane does it as a vector."""
        whole = self.as_one_vector(count)
        yield from [whole] if whole else self.each(count)

    def as_one_vector(self, count: int) -> range | None:
        """All positions of a short array, if this code has one lane."""
        return range(count) if self.width == 1 and 1 < count <= _LONGEST_UNROLLED else None


def polynomial(coefficients: Sequence[Value], x: Value) -> Value:
    """The value at x, by Horner's rule. The constant term comes first."""
    return functools.reduce(lambda value, lower: value * x + lower, reversed(coefficients))


def lanes_of(width: int) -> ir.Type:
    return ir.VectorType(REAL, width) if width > 1 else REAL
