"""The searches for arguments, and what each of them would show."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from compartml.proof.checker.general.setting import Setting
from compartml.proof.general import endemic
from compartml.proof.general.limit_steps import find_extinction
from compartml.proof.general.lyapunov import find_lyapunov
from compartml.proof.general.shadows import find_areas


class ArgumentSearch(NamedTuple):
    """`find` raises NoProof or Rejected. If that is SignNotShown, the sign may become a premise."""

    # The key of its kind of argument in `checker/general/arguments.py`.
    rule: str
    find: Callable[[Setting], Mapping[str, object]]
    needs_long_run: bool


# For each fact that a theorem needs, the searches that can show it are tried in this order.
SEARCHES = [
    ArgumentSearch("extinction", find_extinction, needs_long_run=True),
    ArgumentSearch("lyapunov", find_lyapunov, needs_long_run=True),
    ArgumentSearch("areas", find_areas, needs_long_run=True),
    ArgumentSearch("one_root", endemic.find_one_root, needs_long_run=False),
    ArgumentSearch("existence", endemic.find_existence, needs_long_run=True),
    ArgumentSearch("at_most_one_root", endemic.find_at_most_one_root, needs_long_run=False),
    ArgumentSearch("sublinear_map", endemic.find_sublinear_map, needs_long_run=False),
    ArgumentSearch("no_root", endemic.find_no_root, needs_long_run=False),
    ArgumentSearch("descartes", endemic.find_cases, needs_long_run=False),
    ArgumentSearch("feedback", endemic.find_feedback, needs_long_run=False),
    ArgumentSearch("hurwitz", endemic.find_hurwitz, needs_long_run=False),
    ArgumentSearch("stable_root", endemic.find_stable_root, needs_long_run=False),
]
