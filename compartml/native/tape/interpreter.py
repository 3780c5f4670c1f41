"""Writes the machine code that carries out one section of a tape, in all lanes at once."""

from __future__ import annotations

from llvmlite import ir

from compartml.expr.functions import FUNCTIONS
from compartml.native.builder import WHOLE, Array, FunctionBuilder, Value, lanes_of
from compartml.native.tape.assembly import INSTRUCTION_LENGTH, MULTIPLY_ADD, OPERATIONS
from compartml.native.tape.layout import LANES


class Interpreter:
    """Lets the function `code` call the sections of the tape whose arrays it was given."""

    def __init__(
        self, code: FunctionBuilder, registers: Array, instructions: Array, starts: Array
    ) -> None:
        self._code, self._starts = code, starts
        self.registers, self._instructions = registers, instructions
        self._function = _write_function(code.module)

    def call(self, section: int | Value) -> None:
        number = self._code.whole(section)
        span = self._starts[number], self._starts[number + 1]
        self._code.call(self._function, self.registers, self._instructions, *span)


def _write_function(module: ir.Module) -> FunctionBuilder:
    """A function of (registers, instructions, first, end)."""
    kinds = [lanes_of(LANES).as_pointer(), WHOLE.as_pointer(), WHOLE, WHOLE]
    code = FunctionBuilder(module, "interpret", kinds, LANES)
    code.raw.attributes.add("noinline")
    registers, instructions, first, end = code.arguments
    builder = code.builder
    for at in code.loop(end, first):
        op, result, *sources = (
            instructions[at * INSTRUCTION_LENGTH + part] for part in range(INSTRUCTION_LENGTH)
        )
        args = [registers[source] for source in sources]
        usual, after = code.raw.append_basic_block(), code.raw.append_basic_block()
        switch = builder.switch(op.raw, usual)
        # Told that it is by far the commonest, LLVM tests for the first operation on its own.
        switch.set_weights([100 * len(OPERATIONS)] + [1] * (len(OPERATIONS) - 1))
        for number, name in enumerate(OPERATIONS):
            block = code.raw.append_basic_block() if number else usual
            if number:
                switch.add_case(number, block)
            builder.position_at_end(block)
            registers[result] = _result(code, name, *args)
            builder.branch(after)
        builder.position_at_end(after)
    return code.finish()


def _result(code: FunctionBuilder, op: str, a: Value, b: Value, c: Value) -> Value:
    if op == MULTIPLY_ADD:
        return a * b + c
    match op:
        case "/":
            return a / b
        case "^":
            return code.function("pow", a, b)
        case "<":
            return (a < b).where(1, 0)
        case "<=":
            return (a <= b).where(1, 0)
        case "==":
            return a.equals(b).where(1, 0)
        # Only NaN differs from itself. As in numpy, it is the result if it is either argument.
        case "min":
            return a.equals(a).where(a.at_most(b), a)
        case "max":
            return a.equals(a).where(a.at_least(b), a)
        case "if":
            return a.differs(0).where(b, c)
    name = FUNCTIONS[op].c
    assert name is not None
    return code.function(name, a)
