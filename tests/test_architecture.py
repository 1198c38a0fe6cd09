"""The layers of the package import one way, and a class name means one thing."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "fracmodel"
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
}
LAYERS = ["linalg", "model", "presolve", "conic", "local", "certify", "exact", "search", "refine"]
LAYERS += ["routing", "pipeline"]
ALLOWED = {layer: set(LAYERS[: i + 1]) for i, layer in enumerate(LAYERS)}
ALLOWED["frontends"] = {"linalg", "model", "frontends"}
ALLOWED["export"] = ALLOWED["search"] | {"export", "check"}
# `Certificate.save` loads the exporter when it is called.
UPWARD = {("model/result", "export")}


def imported_layers(module, tree):
    """The part of the package that each import names, also inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = []
            if isinstance(node, ast.ImportFrom):
                prefix += ["fracmodel", *module][: -node.level] if node.level else []
                prefix += node.module.split(".") if node.module else []
            for alias in node.names:
                package, layer, *_ = *prefix, *alias.name.split("."), "__init__"
                if package == "fracmodel":
                    yield layer


def test_every_folder_has_its_place():
    assert {module[0] for module in MODULES if len(module) > 1} <= set(ALLOWED)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_point_one_way(layer):
    imports = {
        ("/".join(module), imported)
        for module, tree in MODULES.items()
        if module[0] == layer
        for imported in imported_layers(module, tree)
    }
    assert imports
    assert not {each for each in imports if each[1] not in ALLOWED[layer]} - UPWARD


def test_no_class_name_is_defined_twice():
    places = defaultdict(list)
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name].append("/".join(module))
    assert not {name: found for name, found in places.items() if len(found) > 1}
