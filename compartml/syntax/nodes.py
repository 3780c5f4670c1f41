"""The nodes of a parse tree, with typed access to their children.

Each rule of grammar.lark gives a node, whose children are other nodes and tokens. Keywords and
punctuation are left out, and a part in square brackets that the text omits is None. So
`beta[a] = 0.3 "rate"` in a scenario gives

    assignment(target("beta", slots(name("a"))), number("0.3"), None, '"rate"')

The grammar fixes what stands at each position. Asking for the wrong kind of child is therefore
a mistake in the reader, never in the spec.
"""

from __future__ import annotations

from collections.abc import Iterator

from lark import Token, Tree


class Node(Tree[Token]):
    """One use of a grammar rule. `data` is the name of the rule."""

    def node(self, position: int) -> Node:
        child = self.children[position]
        assert isinstance(child, Node)
        return child

    def token(self, position: int) -> Token:
        child = self.children[position]
        assert isinstance(child, Token)
        return child

    def optional_node(self, position: int) -> Node | None:
        return None if self.children[position] is None else self.node(position)

    def optional_token(self, position: int) -> Token | None:
        return None if self.children[position] is None else self.token(position)

    @property
    def nodes(self) -> list[Node]:
        """The children that are nodes, such as the arguments of a call."""
        return [child for child in self.children if isinstance(child, Node)]

    @property
    def tokens(self) -> list[Token]:
        """The children that are tokens, such as the signs between the terms of a sum."""
        return [child for child in self.children if isinstance(child, Token)]

    def parts(self, rule: str) -> list[Node]:
        """The children that come from this rule, such as each "binding" of a loop."""
        return [child for child in self.nodes if child.data == rule]

    def part(self, rule: str) -> Node | None:
        """The child that comes from this rule, such as the "loop" of a statement, if any."""
        return next(iter(self.parts(rule)), None)

    def descendants(self) -> Iterator[Node]:
        """This node and all below it, the deepest first."""
        return (node for node in self.iter_subtrees() if isinstance(node, Node))
