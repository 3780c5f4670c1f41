"""The flow diagram in the language of Graphviz."""

from __future__ import annotations

from compartml.model.definition import Definition
from compartml.model.names import entry_name
from compartml.notation.arrows import arrows
from compartml.notation.expressions import SpecNotation


def _quoted(text: str) -> str:
    shown = "".join(character if character.isprintable() else " " for character in text)
    return '"' + shown.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def dot_graph(definition: Definition, heading: str) -> str:
    """A box for each compartment. Births and deaths are arrows from or to a hidden point."""
    write = SpecNotation(definition)
    lines = [
        f"label={_quoted(heading)}",
        "labelloc=t",
        "rankdir=LR",
        "node [shape=box, style=rounded]",
    ]
    for name, compartment in definition.compartments.items():
        label = entry_name(name, (index.name for index in compartment.indices))
        lines.append(
            f"{_quoted(name)} [label={_quoted(label)}, tooltip={_quoted(compartment.description)}]"
        )
    for at, arrow in enumerate(arrows(definition)):
        outside = f"outside {at}"
        if None in (arrow.source, arrow.target):
            lines.append(f"{_quoted(outside)} [shape=point, style=invis]")
        ends = (_quoted(end or outside) for end in (arrow.source, arrow.target))
        lines.append(f"{' -> '.join(ends)} [label={_quoted(write(arrow.rate))}]")
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
