"""The records of a certificate for all parameter values. Stored ones have these keys."""

from typing import Literal, NotRequired, TypedDict, cast

from compartml.proof.checker.basics import require
from compartml.proof.checker.certificate import conforms
from compartml.proof.checker.general.ceilings import StoredCeiling
from compartml.proof.checker.general.equations import Premise
from compartml.proof.checker.general.limits import StoredLimitStep
from compartml.proof.checker.general.stored import StoredRatio, read_formula


class StoredPremise(TypedDict):
    """Each is written as a statement shows it, as in `p < 1`."""

    left: StoredRatio
    relation: Literal["<", "<=", "="]
    right: StoredRatio


class StoredLongRun(TypedDict):
    lasting: list[StoredLimitStep]
    steps: list[StoredLimitStep]


class Parts(TypedDict):
    """Each part builds on those above it, and a theorem has as many as it needs."""

    premises: list[StoredPremise]
    # Bounds, each a form that is at most a level.
    region: list[tuple[StoredRatio, StoredRatio]]
    ceilings: NotRequired[list[StoredCeiling]]
    # The size of each compartment.
    disease_free: NotRequired[dict[str, StoredRatio]]
    long_run: NotRequired[StoredLongRun]
    # Values that meet the premises, so that the theorem is not an empty one.
    example: NotRequired[dict[str, str]]


class GeneralCertificate(Parts):
    # Each has a `rule`, by which `arguments` finds its record and its check.
    arguments: list[dict[str, object]]


def read_certificate(data: object) -> GeneralCertificate:
    """Raises Rejected unless the data have the shape of a certificate."""
    require(isinstance(data, dict), "the certificate is malformed")
    parts = dict(cast(dict[str, object], data))
    arguments = parts.pop("arguments", None)
    are_records = isinstance(arguments, list) and all(isinstance(a, dict) for a in arguments)
    require(are_records and conforms(parts, Parts), "the certificate is malformed")
    return cast(GeneralCertificate, data)


def read_premise(data: StoredPremise) -> Premise:
    left, right = read_formula(data["left"]), read_formula(data["right"])
    if data["relation"] == "=":
        return Premise(left, "=", right)
    return Premise(right, ">" if data["relation"] == "<" else ">=", left)
