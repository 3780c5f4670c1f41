"""Runs every benchmark of speed. The status is 1 if any target is missed.

An argument is passed to fits.py, as the folder of the published fits.
"""

import subprocess
import sys
from pathlib import Path

statuses = []
for name in ("peers", "strata", "commands", "theorems", "batches", "fits", "growth"):
    script = Path(__file__).with_name(f"{name}.py")
    arguments = sys.argv[1:] if name == "fits" else []
    statuses.append(subprocess.run([sys.executable, script, *arguments], check=False).returncode)
raise SystemExit(any(statuses))
