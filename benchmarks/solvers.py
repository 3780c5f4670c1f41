"""The other tools that solve the problems of by_hand.py.

Each function here compiles a problem, and returns `solve(table, rtol, atol)`. The table is shaped
(members, varied), and the result is the output on each day, shaped (members, days).
"""

import functools
import importlib
import re

import numpy as np
from by_hand import TIMES


def _python_function(problem, signature, first_lines, last_lines, heaviside):
    """The right-hand side as Python code, in which the fixed values are constants."""
    lets = [f"{name} = {text}" for name, text in problem.lets.items()]
    namespace = problem.values | {"heaviside": heaviside}
    exec("\n    ".join([f"def rhs({signature}):", *first_lines, *lets, *last_lines]), namespace)
    return namespace["rhs"]


def _list_function(problem, unpack, heaviside):
    return _python_function(
        problem,
        ", ".join(["t", "y", *problem.varied]),
        [f"{', '.join(problem.derivatives)} = {unpack}"],
        [f"return [{', '.join(problem.derivatives.values())}]"],
        heaviside,
    )


def odeint(problem):
    from scipy.integrate import odeint

    rhs, start = _list_function(problem, "y.tolist()", lambda x: x > 0), problem.start

    def solve(table, rtol, atol):
        options = {"rtol": rtol, "atol": atol, "tfirst": True, "mxstep": 10**5}
        runs = (odeint(rhs, start, TIMES, tuple(row), **options) for row in table.tolist())
        return np.array([run[:, problem.column] for run in runs])

    return solve


def libroadrunner(problem):
    import antimony
    import roadrunner

    def plain(text):  # Some names, such as gamma, are functions in its language.
        return re.sub(r"\b[A-Za-z]\w*", r"x_\g<0>", text)

    lines = ["function x_heaviside(x) piecewise(1, x > 0, 0) end"]
    lines += [f"x_{name} = {value!r}" for name, value in problem.values.items()]
    lines += [plain(f"{name} := {text}") for name, text in problem.lets.items()]
    lines += [plain(f"{name}' = {text}") for name, text in problem.derivatives.items()]
    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString("\n".join(lines)) < 0:
        raise RuntimeError(antimony.getLastError())
    runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    runner.integrator.stiff = problem.is_stiff
    runner.timeCourseSelections = [plain(problem.output_state)]
    names = list(map(plain, problem.varied))

    def one(row):
        runner.reset()
        for name, value in zip(names, row, strict=True):
            runner[name] = value
        return np.array(runner.simulate(0, TIMES[-1], len(TIMES)))[:, 0]

    def solve(table, rtol, atol):
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
        return np.array([one(row) for row in table.tolist()])

    return solve


def pydiffsol(problem):
    import pydiffsol

    values, states = problem.values, problem.derivatives
    fixed = [name for name in values if name not in [*states, *problem.varied]]
    lines = ["in@i { " + ", ".join(f"{name} = 1" for name in problem.varied) + " }"]
    lines += [f"{name} {{ {values[name]!r} }}" for name in fixed]
    lines += ["u@i { " + ", ".join(f"{name} = {values[name]!r}" for name in states) + " }"]
    lines += [f"{name} {{ {text} }}" for name, text in problem.lets.items()]
    lines += ["F@i { " + ", ".join(states.values()) + " }"]
    # An underscore marks an index in its language, so names must do without.
    source = "\n".join(lines).replace("_", "").replace("@", "_")
    ode = pydiffsol.Ode(source, matrix_type=pydiffsol.nalgebra_dense)
    ode.ode_solver, column = pydiffsol.bdf if problem.is_stiff else pydiffsol.tsit45, problem.column

    def solve(table, rtol, atol):
        ode.rtol, ode.atol = rtol, atol
        return np.array([ode.solve_dense(row, TIMES).ys[column] for row in table])

    return solve


def diffrax(problem):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    rhs = _list_function(problem, "y", lambda x: jax.numpy.where(x > 0, 1.0, 0.0))
    term = diffrax.ODETerm(lambda t, y, row: jax.numpy.stack(rhs(t, y, *row)))
    saveat = diffrax.SaveAt(ts=TIMES, fn=lambda t, y, _: y[problem.column])

    def one(row, rtol, atol):
        control = diffrax.PIDController(rtol=rtol, atol=atol)
        arguments = term, diffrax.Tsit5(), 0.0, TIMES[-1], None, problem.start, row
        return diffrax.diffeqsolve(*arguments, saveat=saveat, stepsize_controller=control).ys

    single, many = jax.jit(one), jax.jit(jax.vmap(one, in_axes=(0, None, None)))

    def solve(table, rtol, atol):
        if len(table) == 1:
            return np.asarray(single(table[0], rtol, atol))[None]
        return np.asarray(many(table, rtol, atol))

    return solve


def numbalsoda(problem, method):
    """The loop over members is compiled too, so that Python costs it nothing."""
    import numba
    import numbalsoda

    reads = [f"{name} = y[{at}]" for at, name in enumerate(problem.derivatives)]
    reads += [f"{name} = row[{at}]" for at, name in enumerate(problem.varied)]
    writes = [f"dy[{at}] = {text}" for at, text in enumerate(problem.derivatives.values())]
    heaviside = numba.njit(lambda x: 1.0 if x > 0 else 0.0)
    rhs = _python_function(problem, "t, y, dy, row", reads, writes, heaviside)
    rhs = numba.cfunc(numbalsoda.lsoda_sig)(rhs)
    integrate, start, column = getattr(numbalsoda, method), problem.start, problem.column

    @numba.njit
    def loop(address, start, times, table, rtol, atol):
        results = np.empty((len(table), len(times)))
        for at in range(len(table)):
            states, has_ended = integrate(address, start, times, table[at], rtol, atol)
            results[at] = states[:, column]
            if not has_ended:
                results[at] = np.nan
        return results

    return lambda table, rtol, atol: loop(rhs.address, start, TIMES, table, rtol, atol)


@functools.cache
def _has_numbalsoda():
    """It is not part of the extra `benchmark`, since it must be compiled when it is installed."""
    try:
        importlib.import_module("numbalsoda")
    except (ImportError, OSError) as error:
        print(f"  numbalsoda is left out ({error}). To build it, pip needs gfortran and cmake.")
        return False
    return True


def peers_for(problem):
    """Each tool by name, compiled. Explicit methods are left out for a stiff problem."""
    peers = {tool.__name__: tool(problem) for tool in (odeint, libroadrunner, pydiffsol)}
    if not problem.is_stiff:
        peers["diffrax"] = diffrax(problem)
    if _has_numbalsoda():
        for method in ["lsoda"] if problem.is_stiff else ["lsoda", "dop853"]:
            peers[f"numbalsoda {method}"] = numbalsoda(problem, method)
    return peers
