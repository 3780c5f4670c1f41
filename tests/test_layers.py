"""The shape of the package: its layers, its doors, and the rules that keep it readable."""

import ast
import graphlib
import re
from collections import defaultdict

from samples import ROOT

import compartml
from compartml import analysis

PACKAGE = ROOT / "compartml"
LAYERS = [
    "errors", "limits", "graph", "diagnostics", "writing", "numerics", "files",
    "syntax", "expr", "model", "notation", "codegen", "solve", "native",
    "symbolic", "analysis", "explore", "fit", "proof", "exchange", "report", "api",
    "cli", "__init__", "__main__",
]  # fmt: skip
ROOMS = [
    "lazy", "reasons", "infection", "dynamics", "disease_free", "r0", "formulas", "equilibria",
    "records", "r0_result", "equilibrium_records", "batch", "results",
    "batch_levels", "bifurcation",
]  # fmt: skip
# Each module by its name within the package, such as "analysis.r0.study".
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports_of(name):
    """The package's own modules that this one imports, wherever in it that happens."""
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "compartml":
            module = node.module.removeprefix("compartml").lstrip(".")
            for alias in node.names:
                inner = f"{module}.{alias.name}".lstrip(".")
                yield inner if inner in TREES else module or "__init__"


def test_no_layer_imports_a_later_one():
    for name in TREES:
        own = LAYERS.index(name.split(".")[0])
        for module in imports_of(name):
            # The words for reasons need analysis/ alone, and later layers quote them.
            if module == "report.reasons" and own > LAYERS.index("analysis"):
                continue
            is_version = module == "__init__" and name.startswith("cli")
            assert is_version or LAYERS.index(module.split(".")[0]) <= own, f"{name}: {module}"


def test_no_imports_go_round_in_a_circle():
    graph = {name: set(imports_of(name)) - {name} for name in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_folders_of_the_analysis_build_on_each_other_in_order():
    for name in (name for name in TREES if name.startswith("analysis.")):
        own = ROOMS.index(name.split(".")[1])
        for module in (module for module in imports_of(name) if module.startswith("analysis")):
            assert ROOMS.index(module.split(".")[1]) <= own, f"{name}: {module}"


def test_the_analysis_is_entered_by_its_interface_alone():
    for name in (name for name in TREES if not name.startswith("analysis")):
        assert [module for module in imports_of(name) if module.startswith("analysis.")] == [], name
        attributes = {n.attr for n in ast.walk(TREES[name]) if isinstance(n, ast.Attribute)}
        assert "_study" not in attributes, name
    for name, module in analysis._MODULE_OF.items():
        assert getattr(analysis, name).__module__ == f"compartml.analysis.{module}"


def test_every_public_name_exists():
    assert [getattr(compartml, name).__name__ for name in compartml.__all__] == compartml.__all__


def test_the_checker_imports_nothing_of_the_search():
    for name in (name for name in TREES if name.startswith("proof.checker")):
        proof = [module for module in imports_of(name) if module.startswith("proof")]
        assert all(module.startswith("proof.checker") for module in proof), name


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(name)
    assert {name: where for name, where in homes.items() if len(where) > 1} == {}


def test_tolerances_and_caps_have_names():
    inline = [
        f"{name}:{node.lineno} {node.value}"
        for name, tree in TREES.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and isinstance(node.value, float)
        if node.value and not 0.01 <= node.value <= 1e4
    ]
    assert sorted(set(inline)) == []


def test_the_files_that_the_architecture_page_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`(\w+/[\w/]+\.(?:py|lark|toml))`", page)
    assert len(paths) > 50
    assert [p for p in paths if not (PACKAGE / p).exists() and not (ROOT / p).exists()] == []
