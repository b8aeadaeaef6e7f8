"""Joins the firmware's modules into a few files, because on a board each module and each name costs heap.

- The core, which becomes the package's `__init__`, holds every module that `main.py` reaches by top-level imports.
- A module that is imported inside a function becomes a part: a file of its own, with the modules that only it needs.
- Constants are inlined, and a global whose name is not unique gets its module's name as a prefix.

Every statement runs once, in the same order as before. Where the linker cannot be sure that the behaviour stays the
same, it raises a LinkError with the file, the line and the cause. It cannot see a lookup by a string, such as in
`sys.modules`, and it does not keep the identity of a constant that is passed around.
"""

import ast
from collections.abc import Iterator
from pathlib import Path

from gridhop.board.link_modules import Module, Package, export
from gridhop.board.link_scopes import LinkError

MAIN = "main.py"


def link(folder: Path, extra_parts: tuple[str, ...] = ()) -> dict[str, str]:
    """The source text of each linked file, by its path on the board. `extra_parts` are modules that nothing imports."""
    package, nowhere = Package(folder), ast.Pass()
    main = package.load(f"{package.name}.main", folder / MAIN, nowhere)
    _check_main(main)
    parts = [package.load(name, main.path, nowhere) for name in extra_parts]
    parts += _load_parts(package, main)
    layout = _Layout(package, main, list(dict.fromkeys(parts)))
    core = list(main.imports)
    files = {MAIN: layout.text(MAIN, [main]), f"{package.name}/__init__.py": layout.text(package.name, core)}
    return files | {f"{package.name}/{part.path.name}": layout.text(layout.homes[part], [part]) for part in parts}


def _check_main(main: Module) -> None:
    """The first import of a firmware module loads the whole core, so no statement may stand between two of them."""
    places = [place for place, item in enumerate(main.body) if isinstance(item, Module)]
    for item in main.body[places[0] : places[-1]] if places else ():
        if isinstance(item, ast.stmt):
            raise LinkError(main.path, item, "a statement stands between two imports of the firmware's modules")


def _load_parts(package: Package, main: Module) -> list[Module]:
    """Load each module that is imported inside a function, and point the import at the module's linked file."""
    parts, core, done = [], main.with_imports(), set[Module]()
    while waiting := [module for module in package.modules.values() if module not in done]:
        done.update(waiting)
        for path, node in ((module.path, node) for module in waiting for node in module.late_imports):
            part = package.load(str(node.module), path, node)
            if part in core:
                raise LinkError(path, node, f"{node.module} is always loaded; import it at the top of the file")
            for alias in node.names:
                linked = export(part, alias.name, path, node)
                if not isinstance(linked, ast.Name):
                    raise LinkError(path, node, f"the constant `{alias.name}` can be imported only at the top level")
                alias.name, alias.asname = linked.id, alias.asname or alias.name
            node.module = f"{package.name}.{part.path.stem}"
            parts.append(part)
    return parts


class _Layout:
    """Assigns each module to exactly one linked file, and writes the files."""

    def __init__(self, package: Package, main: Module, parts: list[Module]) -> None:
        self._package = package
        self.homes = dict.fromkeys(main.with_imports(), package.name) | {main: MAIN}  # each module's linked file
        self.homes |= {part: f"{package.name}.{part.path.stem}" for part in parts}
        self._fixed = set(self.homes)  # the core's modules and the parts themselves
        for part in parts:
            self._place_imports(part, self.homes[part])

    def _place_imports(self, module: Module, home: str) -> None:
        for other, statement in module.imports.items():
            if self.homes.get(other) == MAIN:
                raise LinkError(module.path, statement, f"{MAIN} cannot be imported")
            if other not in self._fixed:
                if self.homes.setdefault(other, home) != home:
                    cause = f"{home} and {self.homes[other]} would each get a copy of {other.path.name}"
                    raise LinkError(module.path, statement, f"{cause}; import it from the core too")
                self._place_imports(other, home)

    def text(self, home: str, modules: list[Module]) -> str:
        items = list(self._in_order(home, [*modules], set()))
        statements = [item for item in items if isinstance(item, ast.stmt)]
        used = {node.id for statement in statements for node in ast.walk(statement) if isinstance(node, ast.Name)}
        lines: list[str] = []
        for item in items:
            line = self._import_from(item, used) if isinstance(item, str) else _unparse(item)
            is_repeated = isinstance(item, str | ast.Import | ast.ImportFrom) and line in lines
            if not is_repeated and (
                home == MAIN or line != f"import {self._package.name}"
            ):  # parts load after the core
                lines.append(line)
        return "\n".join(lines) + "\n"

    def _in_order(self, home: str, body: list[ast.stmt | Module], seen: set[Module]) -> Iterator[ast.stmt | str]:
        """The statements of one file in the order in which Python runs them. A string names a file to import."""
        for item in body:
            if isinstance(item, ast.stmt):
                yield item
            elif self.homes[item] != home:
                yield self.homes[item]
            elif item not in seen:
                seen.add(item)
                yield from self._in_order(home, item.body, seen)

    def _import_from(self, home: str, used: set[str]) -> str:
        paths = {module.path for module in self.homes if self.homes[module] == home}
        names = sorted(name for name in used if self._package.own_globals.get(name) in paths)
        return f"from {home} import {', '.join(names)}" if names else f"import {home}"


def _unparse(statement: ast.stmt) -> str:
    """`ast.unparse` alone writes `a, b = (c, d)`, for which MicroPython allocates a tuple; `a, b = c, d` needs none."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple) and len(node.value.elts) > 1:
            node.value = ast.Name(", ".join(map(ast.unparse, node.value.elts)), ast.Load())
    return ast.unparse(statement)
