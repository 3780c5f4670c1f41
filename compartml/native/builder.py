"""LLVM's builder behind values with operators, so that a stepper reads like its formula."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

REAL, WHOLE = ir.DoubleType(), ir.IntType(64)
_LONGEST_UNROLLED = 24
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil")


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _operator(real: str, whole: str, swapped: bool = False) -> Callable[[Value, Any], Value]:
    def apply(self: Value, other: Any) -> Value:
        pair = self.raw, self.like(other).raw
        is_real = _element(self.raw.type) == REAL
        # Fusing a product into a sum is the only liberty taken with floating point.
        flags = {"flags": ["contract"]} if is_real else {}
        method = getattr(self.code.builder, real if is_real else whole)
        return Value(self.code, method(*(pair[::-1] if swapped else pair), **flags))

    return apply


def _comparison(symbol: str) -> Callable[[Value, Any], Value]:
    def apply(self: Value, other: Any) -> Value:
        builder = self.code.builder
        method = builder.fcmp_ordered if _element(self.raw.type) == REAL else builder.icmp_signed
        return Value(self.code, method(symbol, self.raw, self.like(other).raw))

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A number or a flag, or a vector with one for each lane."""

    code: FunctionBuilder
    raw: Any

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", True)
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def like(self, other: Any) -> Value:
        if isinstance(other, Value):
            return other
        kind = self.raw.type
        number = float(other) if _element(kind) == REAL else int(other)
        is_vector = isinstance(kind, ir.VectorType)
        return Value(self.code, ir.Constant(kind, [number] * kind.count if is_vector else number))

    def __neg__(self) -> Value:
        return self * -1

    def __invert__(self) -> Value:
        return self ^ 1

    def __abs__(self) -> Value:
        return self.code.function("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the code runs")

    def lane(self, at: int | Value) -> Value:
        if not isinstance(self.raw.type, ir.VectorType):
            return self
        return Value(
            self.code, self.code.builder.extract_element(self.raw, self.code.whole(at).raw)
        )

    def any(self) -> Value:
        if not isinstance(self.raw.type, ir.VectorType):
            return self
        bits = self.code.builder.bitcast(self.raw, ir.IntType(self.raw.type.count))
        return Value(self.code, bits).differs(0)

    def where(self, then: Any, otherwise: Any) -> Value:
        """Of a flag. If both are plain numbers, they are reals in every lane."""
        known = next((x for x in (then, otherwise) if isinstance(x, Value)), None)
        model = self.code.real(0) if known is None else known
        chosen = self.code.builder.select(self.raw, model.like(then).raw, model.like(otherwise).raw)
        return Value(self.code, chosen)

    def at_least(self, other: Any) -> Value:
        """A NaN gives way to the bound."""
        return (self > other).where(self, other)

    def at_most(self, other: Any) -> Value:
        return (self < other).where(self, other)

    def sign(self) -> Value:
        return (self > 0).where(1, 0) - (self < 0).where(1, 0)

    def as_bits(self, kind: Any) -> Value:
        """The same bits, read as another kind of number."""
        return Value(self.code, self.code.builder.bitcast(self.raw, self._shaped(kind)))

    def converted(self, kind: Any) -> Value:
        convert = self.code.builder.sitofp if kind == REAL else self.code.builder.fptosi
        return Value(self.code, convert(self.raw, self._shaped(kind)))

    def _shaped(self, kind: Any) -> Any:
        is_vector = isinstance(self.raw.type, ir.VectorType)
        return ir.VectorType(kind, self.raw.type.count) if is_vector else kind


@dataclass(frozen=True, eq=False)
class Array:
    code: FunctionBuilder
    pointer: Any

    def __add__(self, offset: int | Value) -> Array:
        offsets = [self.code.whole(offset).raw]
        return Array(self.code, self.code.builder.gep(self.pointer, offsets, inbounds=True))

    def __getitem__(self, at: int | Value) -> Value:
        return Value(self.code, self.code.builder.load((self + at).pointer, align=8))

    def __setitem__(self, at: int | Value, value: Any) -> None:
        value = value if isinstance(value, Value) else self[at].like(value)
        self.code.builder.store(value.raw, (self + at).pointer, align=8)

    def of(self, kind: Any) -> Array:
        return Array(self.code, self.code.builder.bitcast(self.pointer, kind.as_pointer()))


class Variable:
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
    """One function being written. Its arrays never overlap."""

    def __init__(self, module: Any, name: str, kinds: Sequence[Any], width: int) -> None:
        self.module, self.width, self.lanes = module, width, lanes_of(width)
        self.raw = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
        entry, body = (self.raw.append_basic_block() for _ in range(2))
        ir.IRBuilder(entry).branch(body)
        self.builder, self.arguments = ir.IRBuilder(body), list[Any]()
        for argument in self.raw.args:
            if argument.type.is_pointer:
                argument.add_attribute("noalias")
            self.arguments.append((Array if argument.type.is_pointer else Value)(self, argument))

    def finish(self) -> FunctionBuilder:
        self.builder.ret_void()
        return self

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
            return self.joined([number] * self.width)
        return Value(self, ir.Constant(self.lanes, None)).like(number)

    def false(self) -> Value:
        """A flag that is down in every lane."""
        return self.real(0) > 0

    def joined(self, lanes: Sequence[Value]) -> Value:
        if self.width == 1:
            return lanes[0]
        vector = ir.Constant(ir.VectorType(lanes[0].raw.type, self.width), ir.Undefined)
        for at, lane in enumerate(lanes):
            vector = self.builder.insert_element(vector, lane.raw, self.whole(at).raw)
        return Value(self, vector)

    def in_groups(self, count: Value) -> Iterator[Callable[[int | Value], Value]]:
        """Like `loop`, with a position for each lane. Spare lanes repeat the last."""

        def position(first: Value, lane: int | Value) -> Value:
            return (first + lane).at_most(count - 1)

        for group in self.loop((count + (self.width - 1)) / self.width):
            yield functools.partial(position, group * self.width)

    def function(self, name: str, *values: Value) -> Value:
        """One of the C library's mathematical functions."""
        if name in _INTRINSICS:
            suffix = f"v{self.width}f64" if self.width > 1 else "f64"
            return self._external(f"llvm.{name}.{suffix}", values)
        lanes = ([value.lane(at) for value in values] for at in range(self.width))
        return self.joined([self._external(name, each) for each in lanes])

    def _external(self, name: str, values: Sequence[Value]) -> Value:
        kinds = [value.raw.type for value in values]
        known = self.module.globals.get(name)
        declared = known or ir.Function(self.module, ir.FunctionType(kinds[0], kinds), name)
        return Value(self, self.builder.call(declared, [value.raw for value in values]))

    def when(self, flag: Value) -> Any:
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

    def loop(self, end: int | Value, start: int | Value = 0) -> Iterator[Value]:
        """The body of a `for` over this is written once, and runs for each position."""
        at = Variable(self.whole(start))
        with self.while_(lambda: at.value < end):
            yield at.value
            at.value = at.value + 1

    def each(self, count: int) -> Iterator[int | Value]:
        """Like `loop`, but written out if that is short."""
        yield from range(count) if count <= _LONGEST_UNROLLED else self.loop(count)


def polynomial(coefficients: Sequence[Value], x: Value) -> Value:
    """With the constant term first."""
    return functools.reduce(lambda value, lower: value * x + lower, reversed(coefficients))


def lanes_of(width: int) -> Any:
    return ir.VectorType(REAL, width) if width > 1 else REAL
