"""Holds R0, its indices and endemic levels in batches to `analyze`, on seeded random models.

It takes the number of models, by default 40. The status is 1 if any answer differs.
"""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from batch_samples import at_point, batched_alone, by_analysis, random_model

from compartml import parse

# How many of each model's 60 points are compared.
COMPARED = {"R0": 20, "sensitivity(gamma)": 3, "endemic(I)": 10}

models, differences = int(sys.argv[1]) if sys.argv[1:] else 40, 0
for outcome, most in COMPARED.items():
    answered = compared = 0
    for seed in range(models):
        text, values = random_model(seed)
        model, found = parse(text), batched_alone(text, values, outcome, pytest.MonkeyPatch())
        known = np.flatnonzero(~np.isnan(found))
        answered, compared = answered + len(known), compared + len(known[:most])
        for point in known[:most]:
            expected = by_analysis(model.with_values(at_point(values, point)), outcome)
            if not np.isclose(found[point], expected, rtol=1e-6, atol=1e-8):
                differences += 1
                print(f"seed {seed}, point {point}: {outcome} is {found[point]}, not {expected}")
    print(
        f"{outcome}: {answered} of {60 * models} points in batches, {compared} compared", flush=True
    )
raise SystemExit(bool(differences))
