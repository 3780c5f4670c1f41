"""Writes a model and its solver as LLVM code, compiles it, and calls it.

Most classes here do not compute: they *write* code. An operation on a `Value` adds an instruction
to the function being written (builder.py). That code works on several runs at once, one in each
*lane* of the processor's vectors.

choice.py decides whether native code is used, and is the only module that loads without llvmlite.
equations.py and expressions.py write the model. steppers.py, driver.py and crossings.py write the
ODE solver, which kernel.py and runs.py call. chain.py and random.py write Gillespie's method,
which jumps.py calls. compiler.py turns either into machine code.
"""
