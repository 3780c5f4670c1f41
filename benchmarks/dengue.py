"""dengue_migration written by hand, and its solution by each peer.

A solver takes the fixed values and a tolerance. It returns a function from an array (members,
varied) to I_H at each day, shaped (members, days).
"""

import numpy as np

STATES = ["S_H", "E_H", "I_H", "M_H", "T_H", "R_H", "A_V", "S_V", "E_V", "I_V"]
VARIED = ["C_HV", "C_VH", "mu_V", "sigma_H"]
TIMES = np.arange(366.0)
LETS = {
    "N_H": "S_H + E_H + I_H + M_H + T_H + R_H",
    "bitten": "C_HV*(eta_V*E_V + I_V)/N_H*S_H",
    "biting": "C_VH*(eta_H*E_H + I_H)/N_H*S_V",
}
DERIVATIVES = [
    "pi_H - bitten - mu_H*S_H",
    "bitten + mu_1*M_H - (sigma_H + mu_H)*E_H",
    "sigma_H*E_H + mu_2*M_H - (tau_H + delta_H + mu_H)*I_H",
    "pi_1 - (mu_H + mu_1 + mu_2)*M_H",
    "tau_H*I_H - (gamma_1 + mu_H)*T_H",
    "gamma_1*T_H - mu_H*R_H",
    "pi_V - (gamma_m + mu_V + C_a)*A_V",
    "gamma_m*A_V - biting - (mu_V + C_m)*S_V",
    "biting - (sigma_V + theta_c + mu_V + C_m)*E_V",
    "(sigma_V + theta_c)*E_V - (delta_V + mu_V + C_m)*I_V",
]


def _function(values, unpack):
    lines = [f"def rhs(t, y, {', '.join(VARIED)}):", f"{', '.join(STATES)} = {unpack}"]
    lines += [f"{name} = {text}" for name, text in LETS.items()]
    namespace = dict(values)
    exec("\n    ".join([*lines, f"return [{', '.join(DERIVATIVES)}]"]), namespace)
    return namespace["rhs"]


def odeint(values, tolerance, stiff):
    from scipy.integrate import odeint

    rhs, start = _function(values, "y.tolist()"), [values[name] for name in STATES]
    options = {"rtol": tolerance, "atol": tolerance, "tfirst": True, "mxstep": 10**5}
    return lambda table: np.array(
        [odeint(rhs, start, TIMES, tuple(row), **options)[:, 2] for row in table.tolist()]
    )


def libroadrunner(values, tolerance, stiff):
    import antimony
    import roadrunner

    lines = [f"{name} = {value!r}" for name, value in values.items()]
    lines += [f"{name} := {text}" for name, text in LETS.items()]
    lines += [f"{name}' = {text}" for name, text in zip(STATES, DERIVATIVES, strict=True)]
    antimony.loadAntimonyString("\n".join(lines))
    runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = tolerance
    runner.integrator.stiff, runner.timeCourseSelections = stiff, ["I_H"]

    def one(row):
        runner.reset()
        for name, value in zip(VARIED, row, strict=True):
            runner[name] = value
        return np.array(runner.simulate(0, 365, 366))[:, 0]

    return lambda table: np.array([one(row) for row in table.tolist()])


def pydiffsol(values, tolerance, stiff):
    import pydiffsol

    def plain(text):  # An underscore marks an index in its language.
        return text.replace("_", "")

    fixed = [name for name in values if name not in STATES + VARIED]
    lines = ["in_i { " + plain(", ".join(f"{name} = 1" for name in VARIED)) + " }"]
    lines += [plain(f"{name} {{ {values[name]!r} }}") for name in fixed]
    lines += ["u_i { " + plain(", ".join(f"{name} = {values[name]!r}" for name in STATES)) + " }"]
    lines += [plain(f"{name} {{ {text} }}") for name, text in LETS.items()]
    lines += ["F_i { " + plain(", ".join(DERIVATIVES)) + " }"]
    ode = pydiffsol.Ode("\n".join(lines), matrix_type=pydiffsol.nalgebra_dense)
    ode.ode_solver = pydiffsol.bdf if stiff else pydiffsol.tsit45
    ode.rtol = ode.atol = tolerance
    return lambda table: np.array([ode.solve_dense(row, TIMES).ys[2] for row in table])


def diffrax(values, tolerance, stiff):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    rhs = _function(values, "y")
    term = diffrax.ODETerm(lambda t, y, row: jax.numpy.stack(rhs(t, y, *row)))
    start = jax.numpy.array([values[name] for name in STATES])
    options = {
        "saveat": diffrax.SaveAt(ts=TIMES, fn=lambda t, y, _: y[2]),
        "stepsize_controller": diffrax.PIDController(rtol=tolerance, atol=tolerance),
    }
    method = diffrax.Kvaerno5() if stiff else diffrax.Tsit5()

    def one(row):
        return diffrax.diffeqsolve(term, method, 0.0, 365.0, None, start, row, **options).ys

    single, many = jax.jit(one), jax.jit(jax.vmap(one))
    return lambda table: np.asarray(many(table) if len(table) > 1 else single(table[0])[None])


PEERS = [odeint, libroadrunner, pydiffsol, diffrax]
