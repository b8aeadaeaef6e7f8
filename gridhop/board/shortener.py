"""Takes out of the linked firmware what would only cost heap. MicroPython keeps the name of each argument and
attribute, so those that nothing else can see share a few short ones. Functions keep theirs, for tracebacks.
"""

import ast
from collections.abc import Iterable

SHARED_CLASS = "Agent"  # some of its methods serve only simulated devices and bridges


def shortened(files: dict[str, str]) -> dict[str, str]:
    trees = {name: ast.parse(text) for name, text in files.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used, foreign = {a.attr for a in attributes}, {a.attr for a in attributes if not _is_own(a)}
    keywords = {node.arg for node in nodes if isinstance(node, ast.keyword)}
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            _shorten_arguments(node, _short(a.arg for a in node.args.args if a.arg not in {"self", *keywords}))
        elif isinstance(node, ast.ClassDef):
            if node.bases:
                raise ValueError(f"{node.name}: its private attributes would share their names with its base's")
            methods = {method.name: method for method in node.body if isinstance(method, ast.FunctionDef)}
            own = [a for a in ast.walk(node) if isinstance(a, ast.Attribute) and a.attr.startswith("_")]
            names = _short(a.attr for a in own if a.attr not in foreign and a.attr not in methods)
            for attribute in own:
                attribute.attr = names.get(attribute.attr, attribute.attr)
            for name in methods.keys() - used - {"__init__"} if node.name == SHARED_CLASS else ():
                node.body.remove(methods[name])
    return {name: ast.unparse(tree) + "\n" for name, tree in trees.items()}


def _is_own(attribute: ast.Attribute) -> bool:
    return isinstance(attribute.value, ast.Name) and attribute.value.id == "self"


def _short(names: Iterable[str]) -> dict[str, str]:
    return {name: f"_{number}" for number, name in enumerate(dict.fromkeys(names))}


def _shorten_arguments(function: ast.FunctionDef, names: dict[str, str]) -> None:
    for node in ast.walk(function):
        if isinstance(node, ast.arg):
            node.arg = names.get(node.arg, node.arg)
        elif isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
