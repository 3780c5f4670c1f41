"""Runs a model many times over for a fit, from the estimates to the values that are observed.

A fit makes hundreds of short runs, so neither Python's share of each run nor the half second that
it takes to compile a model can be spared. The model is therefore written as a *tape*: a list of
instructions such as `r7 = r2*r3 + r5`, on numbered *registers*. One piece of machine code, which
is the same for every model and is compiled once, carries out a tape and steps the solver. Each
register holds eight numbers, one for each of eight runs that go side by side in *lanes*.

Read the modules in this order:

    graph.py        arithmetic on single numbers, recorded as a graph
    formulas.py     an expression of the spec as such a graph
    derivatives.py  the derivative of a graph
    entries.py      each entry of a model's parameters, lets and rates
    layout.py       the registers and sections through which the solver and a tape communicate
    switching.py    the sections for stops and events
    model.py        the sections for the rates, the start and the outputs
    stiff.py        the sections that solve the linear equations of the stiff method
    assembly.py     from graphs to instructions
    interpreter.py  the machine code that carries out instructions
    methods.py      the machine code for one step of the solver
    stepping.py     the machine code for a whole run
    runs.py         the way in, from Python
"""
