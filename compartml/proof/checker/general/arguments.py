"""The kinds of argument that a general certificate can hold, and what each shows once checked."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from compartml.proof.checker.basics import require
from compartml.proof.checker.certificate import conforms
from compartml.proof.checker.general import root_counts
from compartml.proof.checker.general.areas import Areas, check_areas
from compartml.proof.checker.general.attraction import check_lyapunov
from compartml.proof.checker.general.endemic_local import (
    EndemicLocal,
    StableRoot,
    check_endemic_local,
    check_stable_root,
)
from compartml.proof.checker.general.existence import Existence, check_existence
from compartml.proof.checker.general.extinction import Extinction, check_extinction
from compartml.proof.checker.general.lyapunov_certificate import Lyapunov
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet
from compartml.symbolic.ratios import Ratio


class Shows(enum.Enum):
    """All are about the region of the setting, and about the solutions that it takes as given."""

    # If R0 < 1, every solution tends to the disease-free state.
    EXTINCTION = enum.auto()
    # If R0 < 1, there is no endemic equilibrium.
    NONE_BELOW_ONE = enum.auto()
    # If R0 > 1, some equilibrium has every infected compartment positive.
    EXISTS = enum.auto()
    # If R0 > 1, there is at most one endemic equilibrium.
    AT_MOST_ONE = enum.auto()
    # If R0 > 1, every endemic equilibrium is locally asymptotically stable.
    STABLE = enum.auto()
    # If R0 > 1, an equilibrium as in EXISTS is stable, attracts every solution with positive
    # initial sizes, and is the only endemic one.
    ATTRACTS = enum.auto()
    # As ATTRACTS, provided that there is only one endemic equilibrium.
    ATTRACTS_IF_ALONE = enum.auto()
    # The endemic equilibria are the positive roots of a polynomial, counted by Descartes' rule.
    COUNTED = enum.auto()


class ArgumentKind(NamedTuple):
    """`check` raises Rejected. If it gives a StateSet, the theorem takes its `given` as given."""

    record: type
    check: Callable[[Setting, Any], object]
    shows: frozenset[Shows]
    # Its name in the theorem's `method`. Stored theorems are compared with it.
    method: str


KINDS: dict[str, ArgumentKind] = {
    "extinction": ArgumentKind(
        Extinction,
        check_extinction,
        frozenset({Shows.EXTINCTION, Shows.NONE_BELOW_ONE}),
        "a linear Lyapunov function",
    ),
    "lyapunov": ArgumentKind(
        Lyapunov, check_lyapunov, frozenset({Shows.ATTRACTS}), "a Goh-Volterra function"
    ),
    "areas": ArgumentKind(
        Areas, check_areas, frozenset({Shows.ATTRACTS_IF_ALONE}), "Bendixson's criterion"
    ),
    "existence": ArgumentKind(
        Existence, check_existence, frozenset({Shows.EXISTS}), "Brouwer's fixed-point theorem"
    ),
    "one_root": ArgumentKind(
        root_counts.RootCount,
        root_counts.check_one_root,
        frozenset({Shows.EXISTS, Shows.AT_MOST_ONE}),
        "the roots of one polynomial",
    ),
    "at_most_one_root": ArgumentKind(
        root_counts.RootCount,
        root_counts.check_at_most_one_root,
        frozenset({Shows.AT_MOST_ONE}),
        "the roots of one polynomial",
    ),
    "no_root": ArgumentKind(
        root_counts.RootCount,
        root_counts.check_no_root,
        frozenset({Shows.NONE_BELOW_ONE}),
        "the roots of one polynomial",
    ),
    "descartes": ArgumentKind(
        root_counts.RootCount,
        root_counts.check_cases,
        frozenset({Shows.COUNTED}),
        "Descartes' rule of signs",
    ),
    "sublinear_map": ArgumentKind(
        root_counts.SublinearMap,
        root_counts.check_sublinear_map,
        frozenset({Shows.AT_MOST_ONE}),
        "a monotone sublinear map",
    ),
    "hurwitz": ArgumentKind(
        EndemicLocal,
        check_endemic_local,
        frozenset({Shows.STABLE}),
        "the Lienard-Chipart criterion",
    ),
    "stable_root": ArgumentKind(
        StableRoot, check_stable_root, frozenset({Shows.STABLE}), "the Lienard-Chipart criterion"
    ),
    "feedback": ArgumentKind(
        EndemicLocal, check_endemic_local, frozenset({Shows.STABLE}), "Krasnoselskii's argument"
    ),
}


def check_argument(setting: Setting, data: Mapping[str, object]) -> tuple[Ratio, ...]:
    """Raises Rejected unless it holds. It gives the forms that must be positive at the start."""
    result = kind_of(data).check(setting, data)
    return result.given if isinstance(result, StateSet) else ()


def kind_of(data: Mapping[str, object]) -> ArgumentKind:
    rule = str(data.get("rule"))
    require(rule in KINDS and conforms(data, KINDS[rule].record), "the certificate is malformed")
    return KINDS[rule]
