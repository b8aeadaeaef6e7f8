"""Joins the firmware's modules into a few, since on a board each module and each name costs heap.

All that `main.py` reaches by imports at the top of a file becomes the package's `__init__`. A module that is imported
within a function becomes a part of its own, with what only it needs. A constant becomes its value, and a name that
is not unique gets its module's before it. Nothing else changes, but `a, b = c, d` gains brackets, and then allocates.
"""

import ast
import builtins
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

MAIN = "main.py"
_LITERALS = (ast.Constant, ast.BinOp, ast.UnaryOp, ast.Tuple, ast.operator, ast.unaryop, ast.expr_context)


def link(package: Path, extra_parts: tuple[str, ...] = ()) -> dict[str, str]:
    """Source text by its path on the board. `extra_parts` are modules that nothing imports."""
    linker = _Linker(package)
    main = linker.module(f"{package.name}.main")
    core = list(linker.needs(main))[:-1]
    files = {MAIN: linker.text([main], core), f"{package.name}/__init__.py": linker.text(core, [])}
    waiting = [*extra_parts, *(name for module in core for name in module.late_imports)]
    while waiting:
        part = linker.module(waiting.pop())
        modules = [module for module in linker.needs(part) if module not in core]
        if modules and (path := f"{package.name}/{part.stem}.py") not in files:
            files[path] = linker.text(modules, core)
            waiting += [name for module in modules for name in module.late_imports]
    return files


class _Module:
    def __init__(self, name: str) -> None:
        self.stem = name.rpartition(".")[2]
        self.body: list[ast.stmt] = []
        self.exports: dict[str, ast.expr] = {}  # what each of its global names becomes
        self.imports: list[_Module] = []
        self.late_imports: list[str] = []


class _Linker:
    def __init__(self, package: Path) -> None:
        self.package = package
        self._modules: dict[str, _Module] = {}
        self._meanings = Counter(dir(builtins))
        for path in package.rglob("*.py"):
            tree = ast.parse(path.read_text(encoding="utf-8"))
            self._meanings.update([path.stem, *_names(tree, ast.Store)])
            self._meanings.update(node.arg for node in ast.walk(tree) if isinstance(node, ast.arg))
            self._meanings.update(node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef))

    def linked_name(self, stem: str, name: str) -> str:
        return name if self._meanings[name] == 1 else f"{stem}_{name}"

    def path(self, name: str) -> Path:
        return self.package.parent.joinpath(*name.split(".")).with_suffix(".py")

    def module(self, name: str) -> _Module:
        if name not in self._modules:
            module = self._modules[name] = _Module(name)
            if sum(other.stem == module.stem for other in self._modules.values()) > 1:
                raise ValueError(f"{name}: another of the firmware's modules has the same name")
            tree = ast.parse(self.path(name).read_text(encoding="utf-8"))
            _Rewriter(self, module).take(tree.body)
        return self._modules[name]

    def needs(self, module: _Module) -> dict[_Module, None]:
        """In the order in which they must run, itself last."""
        return {needed: None for other in module.imports for needed in self.needs(other)} | {module: None}

    def text(self, modules: list[_Module], core: list[_Module]) -> str:
        body = [statement for module in modules for statement in module.body]
        used = {node.id for statement in body for node in ast.walk(statement) if isinstance(node, ast.Name)}
        offered = {e.id for module in core for e in module.exports.values() if isinstance(e, ast.Name)}
        lines = list(dict.fromkeys(map(ast.unparse, body)))
        if names := sorted(used & offered):
            first = next(n for n, statement in enumerate(body) if used & offered & set(_names(statement, ast.Load)))
            lines.insert(lines.index(ast.unparse(body[first])), f"from {self.package.name} import {', '.join(names)}")
        return "\n".join(lines) + "\n"


class _Rewriter(ast.NodeTransformer):
    def __init__(self, linker: _Linker, module: _Module) -> None:
        self._linker, self._module = linker, module
        self._linked = partial(linker.linked_name, module.stem)
        self._globals: dict[str, ast.expr | _Module] = {}

    def take(self, body: list[ast.stmt]) -> None:
        kept = [statement for statement in body if self._declare(statement)]
        for statement in kept:
            if isinstance(statement, ast.FunctionDef | ast.ClassDef):
                statement.name = self._linked(statement.name)
            self._module.body.append(self.visit(statement))

    def _declare(self, statement: ast.stmt) -> bool:
        """Notes the global name that it makes. Returns whether it is still needed then."""
        match statement:
            case ast.If(test=ast.Name("TYPE_CHECKING")) | ast.Expr(ast.Constant()):
                return False
            case ast.ImportFrom(module=str(source)) if self._is_ours(source):
                for alias in statement.names:
                    is_module = self._linker.path(f"{source}.{alias.name}").exists() and alias.name.islower()
                    other = self._linker.module(f"{source}.{alias.name}" if is_module else source)
                    self._module.imports.append(other)
                    self._globals[alias.asname or alias.name] = other if is_module else other.exports[alias.name]
                return False
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                statement.value = value = self.visit(value)
                if all(isinstance(node, _LITERALS) for node in ast.walk(value)):
                    self._globals[name] = self._module.exports[name] = ast.Constant(eval(ast.unparse(value)))
                    return False
                self._globals[name] = self._module.exports[name] = ast.Name(self._linked(name), ast.Load())
            case ast.FunctionDef(name) | ast.ClassDef(name):
                self._globals[name] = self._module.exports[name] = ast.Name(self._linked(name), ast.Load())
        return True

    def _is_ours(self, source: str) -> bool:
        return source.partition(".")[0] == self._linker.package.name

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        outer, own = self._globals, {*_names(node, ast.Store), *(arg.arg for arg in node.args.args)}
        self._globals = {name: meaning for name, meaning in outer.items() if name not in own}
        self.generic_visit(node)
        self._globals = outer
        return node

    def visit_ImportFrom(self, node: ast.ImportFrom) -> Any:
        if not (node.module and self._is_ours(node.module)):
            return node
        self._module.late_imports.append(node.module)
        stem = node.module.rpartition(".")[2]
        names = [ast.alias(self._linker.linked_name(stem, a.name), a.asname or a.name) for a in node.names]
        return ast.ImportFrom(f"{self._linker.package.name}.{stem}", names, 0)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        if isinstance(node.value, ast.Name) and isinstance(other := self._globals.get(node.value.id), _Module):
            return other.exports[node.attr]
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> Any:
        meaning = self._globals.get(node.id, node)
        if isinstance(meaning, _Module):
            raise ValueError(f"{self._module.stem}: the module {node.id} can be used only as {node.id}.NAME")
        return meaning


def _names(tree: ast.AST, context: type[ast.expr_context]) -> Iterator[str]:
    return (node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, context))
