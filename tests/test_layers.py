"""Imports point only backwards along the flow of data."""

import ast

from samples import ROOT

import compartml

LAYERS = [
    "errors", "limits", "graph", "diagnostics", "writing", "numerics", "files",
    "syntax", "expr", "model", "notation", "codegen", "solve", "native",
    "symbolic", "analysis", "explore", "fit", "proof", "exchange", "report", "api",
    "cli", "__init__", "__main__",
]  # fmt: skip


def test_no_layer_imports_a_later_one():
    package = ROOT / "compartml"
    for path in package.rglob("*.py"):
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("compartml."):
                # The words for reasons need analysis/ alone, and later layers quote them.
                if node.module == "compartml.report.reasons" and own > LAYERS.index("analysis"):
                    continue
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path}: {node.module}"


def test_every_public_name_exists():
    assert [getattr(compartml, name).__name__ for name in compartml.__all__] == compartml.__all__


def test_the_checker_imports_nothing_of_the_search():
    for path in (ROOT / "compartml" / "proof" / "checker").glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        assert all("checker" in name for name in modules if name.startswith("compartml.proof"))
