"""Reads claims: what a publication states about a model's results."""

from __future__ import annotations

from collections.abc import Collection
from fractions import Fraction

from lark import Token

from compartml.errors import suggest
from compartml.expr.tree import Expr, Num, Ref
from compartml.model.claims import Claim, ClaimedComparison, Quality
from compartml.model.names import entry_name
from compartml.model.read import literals
from compartml.model.read.assignments import text_of
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import Scope, Tree

_OF_ONE_NAME = {"sensitivity": "parameter", "disease_free": "compartment", "endemic": "compartment"}
_QUALITIES = {
    "disease_free": ("locally stable", "globally stable", "unstable", "unique"),
    "endemic": ("locally stable", "globally stable", "unstable", "unique", "absent"),
    "bifurcation": ("forward", "backward"),
}


class _ClaimResolver(Resolver):
    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self.measures: dict[str, tuple[str, str]] = {}

    def _measure(self, kind: str, of: str = "") -> Ref:
        self.measures[f"{kind} {of}"] = (kind, of)
        return Ref(f"{kind} {of}")

    def _name(self, token: Token) -> Expr:
        return self._measure("R0") if token == "R0" else super()._name(token)

    def _call(self, node: Tree) -> Expr:
        kind, *arguments = node.children
        if kind not in _OF_ONE_NAME:
            return super()._call(node)
        wanted = _OF_ONE_NAME[kind]
        if len(arguments) != 1 or arguments[0].data not in ("name", "entry"):
            raise self.scope.fault(
                "E601", node, f"{kind} takes one {wanted}", f"write {kind}(NAME)"
            )
        name, *slots = arguments[0].children
        indices = self.scope.find(name, wanted).indices
        if not slots and kind == "sensitivity":
            return self._measure(kind, name.value)
        subscripts = self.reference(name, slots, (wanted,), []).subscripts
        levels = [
            i.levels[int(at.value)]
            for i, at in zip(indices, subscripts, strict=True)
            if isinstance(at, Num) and 0 <= at.value < len(i)
        ]
        if len(levels) != len(indices):
            raise self.scope.fault(
                "E601", node, "a claim is about single levels", "name each level"
            )
        return self._measure(kind.value, entry_name(name, levels))


def read_claim(scope: Scope, node: Tree, scenarios: Collection[str]) -> Claim:
    body, listed = node.children
    options: dict[str, Tree] = {}
    for option in listed.children:
        if options.setdefault(option.data, option) is not option:
            raise scope.fault("E601", option, "the claim already has such a part", "give it once")
    parts = {kind: option.children for kind, option in options.items()}
    scenario = text_of(parts["setting"][0]) if "setting" in parts else None
    if scenario is not None and scenario not in scenarios and scenario not in scope.broken:
        hint = suggest(scenario, scenarios, "declare the scenario")
        raise scope.fault("E201", parts["setting"][0], f"unknown scenario '{scenario}'", hint)
    within = literals.number(scope, parts["within"][0]) if "within" in parts else None
    says = _quality(scope, body) if body.data == "verdict" else _comparison(scope, body, within)
    standing, reason = parts.get("standing", (None, None))
    text = " ".join(scope.source.text[body.meta.start_pos : body.meta.end_pos].split())
    citation = text_of(parts["citation"][0]) if "citation" in parts else ""
    return Claim(
        says,
        text,
        scenario,
        citation,
        text_of(standing) or None,
        text_of(reason),
        scope.source.place(node),
    )


def _quality(scope: Scope, node: Tree) -> Quality:
    subject, words = node.children
    quality = " ".join(words.children)
    if quality not in _QUALITIES.get(subject, ()):
        subjects = " or ".join(name for name, known in _QUALITIES.items() if quality in known)
        raise scope.fault(
            "E601", subject, f"'{subject}' cannot be {quality}", f"that is said of {subjects}"
        )
    return Quality(subject.value, quality)


def _comparison(scope: Scope, node: Tree, within: Fraction | None) -> ClaimedComparison:
    hint = "compare R0, sensitivity(p), disease_free(X) or endemic(X) with a number or a formula"
    if node.data != "comparison" or len(node.children) != 3 or node.children[1].children[0] == "!=":
        raise scope.fault("E601", node, "this is not a claim", hint)
    resolver, errors_before = _ClaimResolver(scope), scope.findings.error_count
    left, relation, right = node.children
    sides = resolver.number(left), resolver.number(right)
    if not resolver.measures and scope.findings.error_count == errors_before:
        raise scope.fault("E601", node, "the claim is about no result", hint)
    tolerance = within if within is not None else _half_of_last_digit(right)
    symbol = relation.children[0].replace("==", "=")
    return ClaimedComparison(
        sides[0],
        symbol,
        sides[1],
        resolver.measures,
        None if tolerance is None else float(tolerance),
    )


def _half_of_last_digit(node: Tree) -> Fraction | None:
    node = node.children[1] if node.data == "sign" else node
    if node.data != "number":
        return None
    digits, _, exponent = node.children[0].lower().partition("e")
    return Fraction(10) ** (int(exponent or 0) - len(digits.partition(".")[2])) / 2
