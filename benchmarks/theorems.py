"""Times `prove --general` on the textbook models and on the five papers, as whole commands.

The peer is a process that only imports the libraries which the command needs.
"""

import json
import sys
import tempfile
from pathlib import Path

from measure import process, verdict

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from textbook_models import TEXTBOOK

MOST_SECONDS = 15
PAPERS = [
    "dengue_vertical_reduced",
    "zika_vertical_reduced",
    "dengue_hospital",
    "dengue_migration",
    "dengue_treatment",
]

imports = process("-c", "import click, lark, scipy.linalg, scipy.optimize, sympy")[0]
print(f"{'model':26}{'seconds':>8}{'x imports':>11}  proved, refuted, unknown")
missed = []
with tempfile.TemporaryDirectory() as folder:
    for name in [*TEXTBOOK, *PAPERS]:
        spec = name
        if name in TEXTBOOK:
            spec = Path(folder, f"{name}.cml")
            spec.write_text(TEXTBOOK[name], encoding="utf-8")
        seconds, _, output = process(
            "-m", "compartml", "prove", spec, "--general", "--json", rounds=1
        )
        found = json.loads(output)
        theorems = found["lemmas"] + found["general"]
        verdicts = [theorem["verdict"] for theorem in theorems]
        counts = [verdicts.count(each) for each in ("proved", "refuted", "unknown")]
        print(f"{name:26}{seconds:8.1f}{seconds / imports:11.1f}  {counts}", flush=True)
        if seconds > MOST_SECONDS:
            missed.append(f"{name} takes over {MOST_SECONDS} s")
        needs_more = any(each["verdict"] != "proved" or each["premises"] for each in theorems)
        if name in TEXTBOOK and needs_more:
            missed.append(f"{name} is not proved as it stands")
verdict(missed)
