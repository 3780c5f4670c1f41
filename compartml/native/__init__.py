"""Writes a model and its solver as LLVM code, compiles it, and calls it.

Most classes here do not compute: they *write* code. An operation on a `Value` adds an instruction
to the function being written (builder.py). That code works on several runs at once, one in each
*lane* of the processor's vectors.

choice.py decides whether native code is used, and is the only module that loads without llvmlite.
compiler.py turns any of the code below into machine code.

- The model: equations.py, with terms.py, expressions.py, loops.py, memory.py and elementary.py.
- The ODE solver: driver.py, with steppers.py, linear.py, control.py, recording.py and crossings.py.
  kernel.py calls it, for the single runs and smooth batches of runs.py.
- Batches whose members stop at different times: switching.py, with arrival.py and member_events.py.
- Stochastic runs: chain.py, with leaps.py, poisson.py and random.py. jumps.py calls it.
"""
