"""Reads claims: what a publication states about a model's results."""

from __future__ import annotations

from collections.abc import Collection
from fractions import Fraction
from typing import Literal

from lark import Token

from compartml.errors import suggest
from compartml.expr.tree import ONE, Expr, Num, Ref, names_in
from compartml.model.claims import Claim, ClaimedComparison, GeneralQuality, Quality
from compartml.model.names import entry_name
from compartml.model.read import literals
from compartml.model.read.assignments import text_of
from compartml.model.read.assumptions import comparisons_in
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import Scope
from compartml.syntax.nodes import Node

# The results that a claim can ask for by name, and what that name must be.
_OF_ONE_NAME = {"sensitivity": "parameter", "disease_free": "compartment", "endemic": "compartment"}
_QUALITIES = {
    "disease_free": ("locally stable", "globally stable", "unstable", "unique"),
    "endemic": ("locally stable", "globally stable", "unstable", "unique", "absent", "present"),
    "bifurcation": ("forward", "backward"),
}
# What can be said for all parameter values.
_GENERAL_QUALITIES = {
    "solutions": ("positive", "bounded"),
    "disease_free": ("locally stable", "globally stable", "unstable"),
    "endemic": ("locally stable", "globally stable", "unique", "absent", "present"),
}


class _ClaimResolver(Resolver):
    """Also reads R0, sensitivity(p), disease_free(X) and endemic(X), and lists those it met."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self.measures: dict[str, tuple[str, str]] = {}

    def measure(self, kind: str, of: str = "") -> Ref:
        self.measures[f"{kind} {of}"] = (kind, of)
        return Ref(f"{kind} {of}")

    def _name(self, token: Token) -> Expr:
        return self.measure("R0") if token == "R0" else super()._name(token)

    def _call(self, node: Node) -> Expr:
        kind, arguments = node.token(0), node.nodes
        if kind not in _OF_ONE_NAME:
            return super()._call(node)
        wanted = _OF_ONE_NAME[kind]
        if len(arguments) != 1 or arguments[0].data not in ("name", "entry"):
            raise self.scope.fault(
                "E601", node, f"{kind} takes one {wanted}", f"write {kind}(NAME)"
            )
        name, slots = arguments[0].token(0), arguments[0].nodes
        indices = self.scope.find(name, wanted).indices
        if not slots and kind == "sensitivity":
            return self.measure(kind, name.value)
        subscripts = self.reference(name, slots, (wanted,), []).subscripts
        levels = []
        for index, position in zip(indices, subscripts, strict=True):
            if not isinstance(position, Num) or not 0 <= position.value < len(index):
                message = "a claim is about single levels"
                raise self.scope.fault("E601", node, message, "name each level")
            levels.append(index.levels[int(position.value)])
        return self.measure(kind.value, entry_name(name, levels))


def read_claim(scope: Scope, node: Node, scenarios: Collection[str]) -> Claim:
    """Reads a statement such as `claim R0 = 1.4 within 0.05 in masks "table 3"`."""
    body, options = node.nodes
    given: dict[str, list[Token]] = {}
    for option in options.nodes:
        if option.data in given:
            raise scope.fault("E601", option, "the claim already has such a part", "give it once")
        given[option.data] = option.tokens

    def word(option: str, position: int = 0) -> Token | None:
        tokens = given.get(option, [])
        return tokens[position] if position < len(tokens) else None

    scenario = None
    if setting := word("setting"):
        scenario = text_of(setting)
        if scenario not in scenarios and scenario not in scope.broken:
            hint = suggest(scenario, scenarios, "declare the scenario")
            raise scope.fault("E201", setting, f"unknown scenario '{scenario}'", hint)
    within = literals.number(scope, given["within"][0]) if "within" in given else None
    says: ClaimedComparison | Quality | GeneralQuality
    if body.data != "verdict":
        says = _comparison(scope, body, within)
    elif generality := body.part("generality"):
        if setting:
            message = "a claim for all values cannot take a scenario's values"
            hint = "write what it needs after `when`, as in `when R0 > 1 and delta = 0`"
            raise scope.fault("E601", setting, message, hint)
        says = _general_quality(scope, body, generality)
    else:
        says = _quality(scope, body)
    written = scope.source.text[body.meta.start_pos : body.meta.end_pos]
    return Claim(
        says,
        text=" ".join(written.split()),
        scenario=scenario,
        citation=text_of(word("citation")),
        standing=text_of(word("standing")) or None,
        reason=text_of(word("standing", 1)),
        place=scope.source.place(node),
        within=float(within)
        if within is not None and isinstance(says, ClaimedComparison)
        else None,
    )


def _quality(scope: Scope, node: Node) -> Quality:
    subject, quality = node.token(0), " ".join(node.node(1).tokens)
    if quality in _GENERAL_QUALITIES["solutions"]:
        hint = f"write `claim solutions are {quality} always`"
        raise scope.fault("E601", subject, "this can only be claimed for all values", hint)
    _require_said_of(scope, subject, quality, _QUALITIES)
    return Quality(subject.value, quality)


def _require_said_of(
    scope: Scope, subject: Token, quality: str, qualities: dict[str, tuple[str, ...]]
) -> None:
    if quality not in qualities.get(subject, ()):
        subjects = " or ".join(name for name, known in qualities.items() if quality in known)
        hint = f"that is said of {subjects}" if subjects else "claim that at given values instead"
        for_all = " for all values" if qualities is _GENERAL_QUALITIES else ""
        raise scope.fault("E601", subject, f"'{subject}' cannot be {quality}{for_all}", hint)


def _general_quality(scope: Scope, node: Node, generality: Node) -> GeneralQuality:
    subject, quality = node.token(0), " ".join(node.node(1).tokens)
    _require_said_of(scope, subject, quality, _GENERAL_QUALITIES)
    when: Literal["R0 < 1", "R0 > 1", "always"] = "always"
    premises = []
    for written in generality.nodes:
        resolver, errors_before = _ClaimResolver(scope), scope.findings.error_count
        condition = resolver.condition(written)
        if scope.findings.error_count > errors_before:
            break
        r0 = resolver.measure("R0")
        for each in comparisons_in(scope, written, condition, code="E601"):
            sides, names = (
                (each.larger, each.smaller),
                [*names_in(each.larger), *names_in(each.smaller)],
            )
            is_on_r0 = each.relation == ">" and sides in ((r0, ONE), (ONE, r0))
            if is_on_r0 and when == "always" and subject != "solutions":
                when = "R0 > 1" if each.larger == r0 else "R0 < 1"
            elif names and all(
                name in scope.names and scope.names[name].kind != "compartment" for name in names
            ):
                premises.append(each)
            else:
                message = "a condition must be R0 < 1 or R0 > 1, once, or compare parameters"
                if subject == "solutions":
                    message = "a condition on solutions must compare parameters"
                hint = "write it as in `when R0 > 1 and delta = 0`"
                raise scope.fault("E601", written, message, hint)
    return GeneralQuality(subject.value, quality, when, tuple(premises))


def _comparison(scope: Scope, node: Node, within: Fraction | None) -> ClaimedComparison:
    hint = "compare R0, sensitivity(p), disease_free(X) or endemic(X) with a number or a formula"
    if node.data != "comparison" or len(node.nodes) != 3 or node.node(1).token(0) == "!=":
        raise scope.fault("E601", node, "this is not a claim", hint)
    resolver, errors_before = _ClaimResolver(scope), scope.findings.error_count
    left, relation, right = node.nodes
    sides = resolver.number(left), resolver.number(right)
    if not resolver.measures and scope.findings.error_count == errors_before:
        raise scope.fault("E601", node, "the claim is about no result", hint)
    tolerance = within if within is not None else _half_of_last_digit(right)
    symbol = relation.token(0).replace("==", "=")
    return ClaimedComparison(
        sides[0],
        symbol,
        sides[1],
        resolver.measures,
        None if tolerance is None else float(tolerance),
    )


def _half_of_last_digit(node: Node) -> Fraction | None:
    """What rounding allows a printed number: 0.005 for 1.40. A formula is meant exactly."""
    node = node.node(1) if node.data == "sign" else node
    if node.data != "number":
        return None
    digits, _, exponent = node.token(0).lower().partition("e")
    _, _, decimals = digits.partition(".")
    return Fraction(10) ** (int(exponent or 0) - len(decimals)) / 2
