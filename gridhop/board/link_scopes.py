"""The subset of Python that the firmware's linker accepts, and the scope analysis that finds each use of a global.

The subset is an allow-list, so the linker refuses any syntax that is not named here, including that of newer Pythons.
"""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from aggregator_service.errors import RunError

_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_FUNCTIONS = (ast.FunctionDef, ast.Lambda)
_IN_CLASS = (ast.FunctionDef, ast.ClassDef, ast.Assign, ast.AnnAssign, ast.Expr, ast.Pass)
_AT_TOP_LEVEL = (*_IN_CLASS, ast.Import, ast.ImportFrom)
_ANYWHERE = (
    *(*_AT_TOP_LEVEL, *_COMPREHENSIONS, ast.Lambda, ast.Return, ast.AugAssign, ast.Delete, ast.Nonlocal),
    *(ast.If, ast.For, ast.While, ast.Break, ast.Continue, ast.With, ast.Try, ast.ExceptHandler, ast.Raise),
    *(ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Slice, ast.Starred, ast.Call, ast.NamedExpr),
    *(ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.IfExp, ast.JoinedStr, ast.FormattedValue),
    *(ast.Tuple, ast.List, ast.Set, ast.Dict, ast.alias, ast.arg, ast.arguments, ast.keyword, ast.withitem),
    *(ast.comprehension, ast.boolop, ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)
_ADVICE = {
    ast.Global: "`global` is not supported; keep the value in an attribute of an object",
    ast.Assert: "`assert` is not supported, since the firmware is compiled without assertions; raise an exception",
}
_CHANGED_BY_LINKING = {"__name__", "__qualname__", "__module__", "__globals__", "__annotations__"}


class LinkError(RunError):
    """Source code that the linker cannot be sure to translate correctly."""

    def __init__(self, path: Path, node: ast.AST, cause: str) -> None:
        super().__init__(f"{path}:{getattr(node, 'lineno', 1)}: cannot link the firmware: {cause}")


@dataclass(frozen=True)
class GlobalUse:
    local_names: frozenset[str]  # a replacement with one of these names would mean a local variable
    at_import: bool  # the use is outside every function


def drop_annotations(tree: ast.AST) -> None:
    """MicroPython never evaluates annotations, so the names in them are not uses."""
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            node.annotation = None
        elif isinstance(node, ast.FunctionDef):
            node.returns = None
        elif isinstance(node, ast.AnnAssign):
            node.annotation = ast.Constant(...)


def check_syntax(path: Path, body: list[ast.stmt]) -> None:
    _check_statements(path, body, _AT_TOP_LEVEL, "at the top level of a module")
    for statement in body:
        for node in ast.walk(statement):
            if not isinstance(node, _ANYWHERE):
                raise LinkError(path, node, _ADVICE.get(type(node), f"`{type(node).__name__}` is not supported"))
            if isinstance(node, ast.ClassDef):
                _check_statements(path, node.body, _IN_CLASS, "in a class body")
            elif isinstance(node, ast.Attribute) and node.attr in _CHANGED_BY_LINKING:
                raise LinkError(path, node, f"linking changes `{node.attr}`")
            elif isinstance(node, ast.ImportFrom) and not _is_plain_import(node):
                raise LinkError(path, node, "relative, `*` and `__future__` imports are not supported")


def _is_plain_import(node: ast.ImportFrom) -> bool:
    return not node.level and node.module != "__future__" and node.names[0].name != "*"


def _check_statements(path: Path, body: list[ast.stmt], allowed: tuple[type[ast.stmt], ...], place: str) -> None:
    for statement in body:
        if not isinstance(statement, allowed):
            raise LinkError(path, statement, f"`{type(statement).__name__}` is not supported {place}")
    for node in _same_scope(body):
        if isinstance(node, ast.NamedExpr):
            raise LinkError(path, node, f"`:=` is not supported {place}")


def global_uses(path: Path, body: list[ast.stmt]) -> dict[ast.Name, GlobalUse]:
    """Every name node that reads a global or a builtin. `body` must have passed `check_syntax`."""
    uses: dict[ast.Name, GlobalUse] = {}
    module_names = _bound_names(body)

    def visit(node: ast.AST, local: frozenset[str], in_class: frozenset[str], at_import: bool) -> None:
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
            if node.id in in_class & module_names:  # Python decides at run time which of the two is meant
                raise LinkError(path, node, f"`{node.id}` is both a global and an attribute of this class")
            if node.id not in local | in_class:
                uses[node] = GlobalUse(local | in_class, at_import)
        outer, inner = _children(node)
        for child in outer:
            visit(child, local, in_class, at_import)
        bound = _scope_names(node, inner)
        for child in inner:  # a nested scope does not see the attributes of the class around it
            if isinstance(node, ast.ClassDef):
                visit(child, local, bound, at_import)
            else:
                visit(child, local | bound, frozenset(), at_import and not isinstance(node, _FUNCTIONS))

    for statement in body:
        visit(statement, frozenset(), frozenset(), True)
    return uses


def bound_name(node: ast.AST) -> str | None:
    """The name that this one node binds or deletes, if any."""
    match node:
        case ast.Name(name, ast.Store() | ast.Del()) | ast.arg(name) | ast.FunctionDef(name) | ast.ClassDef(name):
            return name
        case ast.alias():
            return node.asname or node.name.partition(".")[0]
        case ast.ExceptHandler():
            return node.name
    return None


def _children(node: ast.AST) -> tuple[list[ast.AST], list[ast.AST]]:
    """The children that run in the scope around `node`, and the children that run in the scope that `node` opens."""
    if isinstance(node, _FUNCTIONS):
        defaults = [*node.args.defaults, *filter(None, node.args.kw_defaults)]
        parameters = [child for child in ast.iter_child_nodes(node.args) if isinstance(child, ast.arg)]
        if isinstance(node, ast.Lambda):
            return [*defaults], [*parameters, node.body]
        return [*node.decorator_list, *defaults], [*parameters, *node.body]
    if isinstance(node, ast.ClassDef):
        return [*node.decorator_list, *node.bases, *node.keywords], [*node.body]
    if isinstance(node, _COMPREHENSIONS):
        first = node.generators[0]
        return [first.iter], [first.target, *first.ifs, *(c for c in ast.iter_child_nodes(node) if c is not first)]
    return list(ast.iter_child_nodes(node)), []


def _scope_names(node: ast.AST, inner: list[ast.AST]) -> frozenset[str]:
    if isinstance(node, _COMPREHENSIONS):
        return _bound_names(generator.target for generator in node.generators)
    return _bound_names(inner)


def _bound_names(nodes: Iterable[ast.AST]) -> frozenset[str]:
    return frozenset(filter(None, map(bound_name, _same_scope(nodes))))


def _same_scope(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """Walk what can bind a name in the scope of `nodes`: `:=` in a comprehension does, but its `for` does not."""
    for node in nodes:
        yield node
        if isinstance(node, ast.comprehension):
            yield from _same_scope([node.iter, *node.ifs])
        elif isinstance(node, _COMPREHENSIONS):
            yield from _same_scope(ast.iter_child_nodes(node))
        else:
            yield from _same_scope(_children(node)[0])
