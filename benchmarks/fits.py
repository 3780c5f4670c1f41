"""Whole `fit` commands, beside a process that only imports what they need.

Usage: python fits.py [EBOLA.csv]. The file has the counts that Althaus (2014) collected; without it
only the boarding school is fitted.
"""

import json
import sys
import tempfile
from pathlib import Path

from measure import process, verdict

GUINEA = """start 2013-12-02
compartment S = 999999, E, I = 1, R, D
parameter beta0 = 0.3, k = 0.005, fatality = 0.6, sigma = 1/5.3, gamma = 1/5.61
S -> E at beta0*exp(-k*t)*S*I/(S + E + I + R)
onset: E -> I at sigma*E
I -> R at (1 - fatality)*gamma*I
I -> D at fatality*gamma*I
observe Guinea_Cases ~ poisson(1 + cumulative(onset))
observe Guinea_Death ~ poisson(D)
"""
MOST_SECONDS = 5


def main(ebola=None):
    missed = []
    imports, _, _ = process("-c", "import scipy.integrate, scipy.stats, jinja2, lark")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "guinea.cml").write_text(GUINEA)
        fits = {"school": ("boarding_school", "boarding_school.csv", "beta=0.1..5 gamma")}
        if ebola:
            fits["Guinea"] = Path(folder, "guinea.cml"), ebola, "beta0 k fatality=0..1"
        for name, (spec, data, names) in fits.items():
            flags = [f"--estimate={each}" for each in names.split()]
            seconds, _, output = process("-m", "compartml", "fit", spec, data, *flags, "--json")
            found = json.loads(output)
            values = (found["estimates"] | {"R0": found["r0"]}).items()
            shown = ", ".join(f"{key} = {x['value']:.5g}" for key, x in values)
            print(f"{name}: {seconds:.1f} s, {seconds / imports:.1f} times the imports; {shown}")
            if seconds > MOST_SECONDS:
                missed.append(name)
    verdict(missed)


if __name__ == "__main__":
    main(*sys.argv[1:])
