"""Runs every benchmark of speed. The status is 1 if any target is missed."""

import subprocess
import sys
from pathlib import Path

statuses = []
for name in (
    "peers.py",
    "strata.py",
    "commands.py",
    "batches.py",
    "fits.py",
    "batches.py",
    "growth.py",
    "theorems.py",
):
    script = Path(__file__).with_name(name)
    statuses.append(subprocess.run([sys.executable, script], check=False).returncode)
raise SystemExit(any(statuses))
