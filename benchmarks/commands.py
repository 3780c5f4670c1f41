"""Whole-process time and memory of each command on each shipped spec.

The peer is a Python process that only imports the libraries that the command needs.
Give command names as arguments to measure only those.
"""

import sys
import tempfile
from pathlib import Path

from measure import process, verdict

import compartml

# The limits in seconds and MB, and the peer's imports.
COMMANDS = {
    "check": (0.5, 300, "lark, numpy"),
    "simulate": (1.5, 300, "scipy.integrate"),
    "analyze": (3, 300, "scipy.integrate, sympy"),
    "prove": (15, 1000, "scipy.integrate, sympy"),
    "bifurcate": (15, 1000, "scipy.integrate, sympy"),
    "verify": (15, 1000, "scipy.integrate, sympy"),
    "report": (30, 1000, "scipy.integrate, sympy, matplotlib.figure"),
}


def options(command, spec, folder):
    if command == "report":
        return ["-o", Path(folder, "report.html")]
    # Equilibria need constant rates.
    if command == "bifurcate" and compartml.load(spec).analyze().r0.period:
        return ["--at", 0]
    return []


def misses_its_target(command, spec, folder):
    """Runs the command, and prints its time and memory."""
    seconds_allowed, megabytes_allowed, imports = COMMANDS[command]
    rounds = 3 if seconds_allowed < 10 else 1
    peer, _, _ = process("-c", f"import {imports}", rounds=rounds)
    arguments = [command, spec, *options(command, spec, folder)]
    seconds, megabytes, _ = process("-m", "compartml", *arguments, rounds=rounds)
    print(f"  {spec:26}{seconds:6.2f} s{seconds / peer:6.1f}x{megabytes:6.0f} MB", flush=True)
    return seconds > seconds_allowed or megabytes > megabytes_allowed


missed = []
print(f"--help: {process('-m', 'compartml', '--help')[0]:.2f} s")
with tempfile.TemporaryDirectory() as scratch:
    for name in sys.argv[1:] or COMMANDS:
        print(f"\n{name}")
        for shipped in compartml.shipped_specs():
            if misses_its_target(name, shipped, scratch):
                missed.append(f"{name} {shipped}")
verdict(missed)
