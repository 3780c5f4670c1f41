"""Runs every benchmark."""

import subprocess
import sys
from pathlib import Path

scripts = (
    Path(__file__).with_name(f"{name}.py") for name in ("peers", "strata", "commands", "fits")
)
statuses = [subprocess.run([sys.executable, script], check=False).returncode for script in scripts]
raise SystemExit(any(statuses))
