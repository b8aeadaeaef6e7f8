"""Prepares each firmware module for the linker: constants are inlined, and globals get names unique in the package."""

import ast
import builtins
import copy
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from gridhop.board.link_scopes import LinkError, bound_name, check_syntax, drop_annotations, global_uses

_LITERALS = (ast.Constant, ast.BinOp, ast.UnaryOp, ast.Tuple, ast.operator, ast.unaryop, ast.expr_context)
_BUILTINS = {name for name in dir(builtins) if not name.startswith("_")}
_INTROSPECTION = {"globals", "locals", "vars", "dir", "eval", "exec"}
# MicroPython finds the end of a field in an f-string without regard to the quotes in it.
_SAFE_IN_F_STRING = re.compile(r"'[\w ./-]*'|[\w.+-]+")


@dataclass(eq=False)
class Module:
    """One source file, rewritten for the shared namespace."""

    path: Path
    body: "list[ast.stmt | Module]" = field(default_factory=list)  # a Module stands where that module is imported
    exports: dict[str, ast.expr] = field(default_factory=dict)  # the linked name or the value of each own global
    imports: "dict[Module, ast.stmt]" = field(default_factory=dict)  # the top-level import of each firmware module
    late_imports: list[ast.ImportFrom] = field(default_factory=list)  # of firmware modules, inside functions

    def with_imports(self) -> "dict[Module, None]":
        """This module and every module that importing it loads, as an ordered set."""
        return {module: None for other in self.imports for module in other.with_imports()} | {self: None}


class Package:
    """Loads the modules of one package, and gives out the names of the namespace that they will share."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder, folder.name
        self.modules: dict[str, Module] = {}
        self.own_globals: dict[str, Path] = {}  # by linked name, the file that defines the global
        self._loading: set[str] = set()
        self._meanings: dict[str, str] = {}  # what each name of the shared namespace stands for
        self._meanings[self.name] = "the package"
        self._bindings = Counter([self.name])  # how often each name is bound, in any scope of any file
        for path in sorted(folder.rglob("*.py")):
            tree = _parse(path)
            if path.stem == "__init__" and (code := [s for s in tree.body if not _is_docstring(s)]):
                raise LinkError(path, code[0], "an `__init__.py` may hold only a docstring")
            self._bindings.update([path.stem, *_variables(tree)])
            self._meanings[path.stem] = f"the module {path.stem}"  # importing a part binds its name in the core

    def owns(self, name: str | None) -> bool:
        return (name or "").partition(".")[0] == self.name

    def path(self, name: str) -> Path:
        return self.folder.parent.joinpath(*name.split(".")).with_suffix(".py")

    def load(self, name: str, importer: Path, node: ast.AST) -> Module:
        if name in self._loading:
            raise LinkError(importer, node, f"the import of {name} is circular")
        if name not in self.modules:
            if not (path := self.path(name)).is_file():
                raise LinkError(importer, node, f"{name} is not a module; import from a module, not from a package")
            self._loading.add(name)
            module = _Rewriter(self, Module(path)).rewrite()
            self._loading.remove(name)
            if any(other.path.stem == path.stem for other in self.modules.values()):
                raise LinkError(importer, node, f"another module is also named {path.name}")
            self.modules[name] = module
        return self.modules[name]

    def name_global(self, path: Path, node: ast.stmt, name: str) -> str:
        """A global keeps its name unless the package binds that name elsewhere too."""
        linked = name if self._bindings[name] == 1 else f"{path.stem}_{name}"
        if linked != name and isinstance(node, ast.ClassDef):  # a class's name shows in the `repr` of its objects
            raise LinkError(path, node, f"the name of the class `{name}` is also used for something else")
        if linked != name and self._bindings[linked]:
            raise LinkError(path, node, f"`{name}` would become `{linked}`, which is already in use")
        self.claim(path, node, linked, f"{name} of {path.name}")
        self.own_globals[linked] = path
        return linked

    def claim(self, path: Path, node: ast.stmt, name: str, meaning: str) -> None:
        if self._meanings.setdefault(name, meaning) != meaning:
            raise LinkError(path, node, f"`{name}` would mean both {meaning} and {self._meanings[name]}")


class _Rewriter(ast.NodeTransformer):
    """Replaces each use of a global in one module with the global's linked name, or with its value."""

    def __init__(self, package: Package, module: Module) -> None:
        self._package, self._module, self._path = package, module, module.path
        tree = _parse(module.path)
        drop_annotations(tree)
        self._body = [statement for statement in tree.body if not _never_runs(statement, tree)]
        check_syntax(self._path, self._body)
        self._uses = global_uses(self._path, self._body)
        self._globals: dict[str, ast.expr | Module] = {}
        self._in_f_string = False
        self._used_at_import: list[ast.Name] = []

    def rewrite(self) -> Module:
        module = self._module
        declared = [item for statement in self._body for item in self._declare(statement)]
        module.body = [item if isinstance(item, Module) else self.visit(item) for item in declared]
        # Code that runs at import could load a part, which would ask the core for names that are not yet defined.
        is_main = self._path == self._package.folder / "main.py"
        if self._used_at_import and not is_main and any(other.late_imports for other in module.with_imports()):
            name = self._used_at_import[0]
            raise LinkError(self._path, name, f"using `{name.id}` at import could run an import inside a function")
        return module

    def _declare(self, statement: ast.stmt) -> list[ast.stmt | Module]:
        """Record the globals that a top-level statement binds. Returns what takes the statement's place."""
        match statement:
            case ast.ImportFrom(module=str(source)) if self._package.owns(source):
                return [self._import_own(statement, source, alias) for alias in statement.names]
            case ast.Import() | ast.ImportFrom():
                self._check_import(statement)
                for alias in statement.names:
                    self._import_foreign(statement, alias)
            case ast.FunctionDef(name) | ast.ClassDef(name):
                statement.name = self._define(statement, name)
            case ast.Assign([ast.Name() as target]) | ast.AnnAssign(ast.Name() as target):
                if statement.value and (constant := self._constant(statement.value)):
                    self._module.exports[target.id] = constant
                    self._bind(statement, target.id, constant)
                    return []
                target.id = self._define(statement, target.id)
            case ast.Assign(targets) if not all(isinstance(t, ast.Attribute | ast.Subscript) for t in targets):
                raise LinkError(self._path, statement, "a top-level assignment may bind only one name")
        return [statement]

    def _import_own(self, statement: ast.stmt, source: str, alias: ast.alias) -> Module:
        name = f"{source}.{alias.name}"
        is_module = self._package.path(name).is_file() and alias.name.islower()  # a file system may ignore case
        other = self._package.load(name if is_module else source, self._path, statement)
        meaning = other if is_module else export(other, alias.name, self._path, statement)
        self._bind(statement, alias.asname or alias.name, meaning)
        self._module.imports.setdefault(other, statement)
        return other

    def _import_foreign(self, statement: ast.Import | ast.ImportFrom, alias: ast.alias) -> None:
        name = str(bound_name(alias))
        if isinstance(statement, ast.ImportFrom):
            meaning = f"{statement.module}.{alias.name}"
        else:
            meaning = alias.name if alias.asname else name
        if meaning == "micropython.const":  # MicroPython's compiler would inline the name into the other modules too
            raise LinkError(self._path, statement, "`const` is not supported; the linker inlines plain constants")
        self._package.claim(self._path, statement, name, meaning)
        self._bind(statement, name, ast.Name(name, ast.Load()))

    def _define(self, statement: ast.stmt, name: str) -> str:
        linked = self._package.name_global(self._path, statement, name)
        self._module.exports[name] = ast.Name(linked, ast.Load())
        self._bind(statement, name, self._module.exports[name])
        return linked

    def _bind(self, statement: ast.stmt, name: str, meaning: ast.expr | Module) -> None:
        if name in self._globals:
            raise LinkError(self._path, statement, f"the global `{name}` is bound twice")
        if name in _BUILTINS or name.startswith("__"):
            raise LinkError(self._path, statement, f"the global `{name}` has a name that belongs to Python")
        self._globals[name] = meaning

    def _constant(self, value: ast.expr) -> ast.expr | None:
        """The literal that `value` amounts to, or None if it must be computed on the board."""
        for node in ast.walk(value):
            is_known = isinstance(node, ast.Name) and node.id in self._globals
            if not (is_known or isinstance(node, (*_LITERALS, ast.Attribute))):
                return None
        copies: dict[int, object] = {id(node): node for node in self._uses}  # uses are known by their identity
        return _folded(self.visit(copy.deepcopy(value, copies)))

    def _check_import(self, node: ast.Import | ast.ImportFrom) -> None:
        if isinstance(node, ast.Import) and any(self._package.owns(alias.name) for alias in node.names):
            raise LinkError(self._path, node, "import the firmware's own modules with `from ... import ...`")

    def visit_Import(self, node: ast.Import) -> ast.AST:
        self._check_import(node)
        return node

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST:
        if self._package.owns(node.module):
            self._module.late_imports.append(node)
        return node

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        before, self._in_f_string = self._in_f_string, True
        self.generic_visit(node)
        self._in_f_string = before
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        before = [node.left, *node.comparators]
        self.generic_visit(node)
        if any(isinstance(operator, ast.Is | ast.IsNot) for operator in node.ops):
            for old, new in zip(before, [node.left, *node.comparators], strict=True):
                if new is not old and _folded(new) and ast.unparse(new) not in ("None", "True", "False"):
                    raise LinkError(self._path, node, "an inlined constant has no identity; compare it with `==`")
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = node.value
        if isinstance(owner, ast.Name) and owner in self._uses:
            other = self._globals.get(owner.id)
            if isinstance(other, Module):
                if not isinstance(node.ctx, ast.Load):
                    raise LinkError(self._path, node, f"`{ast.unparse(node)}` is a global of another module")
                return self._replace(owner, export(other, node.attr, self._path, node))
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node not in self._uses:
            return node
        meaning = self._globals.get(node.id)
        if isinstance(meaning, Module):
            raise LinkError(self._path, node, f"the module {node.id} can be used only as {node.id}.NAME")
        if meaning is not None:
            return self._replace(node, meaning)
        if node.id in _INTROSPECTION or node.id.startswith("__"):
            raise LinkError(self._path, node, f"linking changes what `{node.id}` sees")
        if node.id not in _BUILTINS:  # once linked, the name might find another module's global
            raise LinkError(self._path, node, f"`{node.id}` is not defined at run time")
        return node

    def _replace(self, node: ast.Name, meaning: ast.expr) -> ast.expr:
        if isinstance(meaning, ast.Name):
            if meaning.id in self._uses[node].local_names:
                raise LinkError(self._path, node, f"the global `{meaning.id}` would be hidden by a local name")
            if self._uses[node].at_import and meaning.id in self._package.own_globals:
                self._used_at_import.append(node)
        elif self._in_f_string and not _SAFE_IN_F_STRING.fullmatch(ast.unparse(meaning)):
            raise LinkError(self._path, node, f"{ast.unparse(meaning)} cannot be inlined in an f-string; use `+`")
        return copy.deepcopy(meaning)


def export(module: Module, name: str, importer: Path, node: ast.AST) -> ast.expr:
    """The linked name or the value of a global of `module`, which `node` in the file `importer` asks for."""
    if name not in module.exports:
        raise LinkError(importer, node, f"{module.path.name} does not itself define `{name}`")
    return module.exports[name]


def _folded(value: ast.expr) -> ast.expr | None:
    """The value of an expression of literals. Arithmetic on floats is left to the board, whose floats are shorter."""
    nodes = list(ast.walk(value))
    if not all(isinstance(node, _LITERALS) for node in nodes):
        return None
    if not any(isinstance(node, ast.BinOp) for node in nodes):
        return value
    try:
        results = [eval(ast.unparse(node)) for node in nodes if isinstance(node, ast.expr)]
    except (ArithmeticError, TypeError, ValueError):
        return None
    if any(isinstance(result, float | complex) for result in results):
        return None
    return ast.parse(repr(results[0]), mode="eval").body  # parsed, so that a minus sign gets brackets where needed


def _parse(path: Path) -> ast.Module:
    return ast.parse(path.read_text(encoding="utf-8"), path)


def _variables(tree: ast.Module) -> list[str]:
    """Each binding of a name, except by a method or an import: a clash with those is rare, and is refused."""
    methods = {s for node in ast.walk(tree) if isinstance(node, ast.ClassDef) for s in node.body}
    nodes = (node for node in ast.walk(tree) if node not in methods and not isinstance(node, ast.alias))
    return list(filter(None, map(bound_name, nodes)))


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _never_runs(statement: ast.stmt, tree: ast.Module) -> bool:
    match statement:
        case ast.If(ast.Name("TYPE_CHECKING"), _, []):
            return any(ast.unparse(s) == "TYPE_CHECKING = False" for s in tree.body if isinstance(s, ast.Assign))
        case ast.AnnAssign(ast.Name(), _, None):
            return True
    return _is_docstring(statement)
