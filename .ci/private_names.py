"""Fails if a package uses another's private names. Run it in the checkout; tests are exempt.

Each folder or module directly in thmm_torch/ counts as a package, and so does experiments/. Ruff's rules do not serve:
PLC2701 allows every import within thmm_torch, and SLF001 forbids a class its own members on another instance.
"""

import ast
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

PRODUCT, EXPERIMENTS = "thmm_torch", "experiments"
_ACCESSORS = ("getattr", "setattr", "hasattr")


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__")


def package_of(module: list[str]) -> str:
    return ".".join(module[: 2 if module[0] == PRODUCT else 1])


def is_self(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def names_in(body: list[ast.stmt]) -> Iterator[str]:
    """What a module's or a class's own statements define."""
    for statement in body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            yield statement.name
        else:
            yield from (n.id for n in ast.walk(statement) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))


def members(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            yield from names_in(node.body)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_self(node.value):
            yield node.attr


def imports(tree: ast.Module, module: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each imported name in full, with its line."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = (module[: -node.level] if node.level else []) + (node.module.split(".") if node.module else [])
            yield from ((node.lineno, [*source, alias.name]) for alias in node.names)


def attributes(tree: ast.Module) -> Iterator[tuple[int, ast.expr, str]]:
    """Each `value.name` or `getattr(value, "name")`, with its line."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value, name):
                yield node.lineno, value, name
            case ast.Call(ast.Name(function), [value, ast.Constant(str(name)), *_]) if function in _ACCESSORS:
                yield node.lineno, value, name


def trespasses(root: Path) -> Iterator[str]:
    paths = sorted(path.relative_to(root) for top in (PRODUCT, EXPERIMENTS) for path in (root / top).rglob("*.py"))
    files = [(path, list(path.with_suffix("").parts), ast.parse((root / path).read_bytes())) for path in paths]
    owners = defaultdict(set)
    for _, module, tree in files:
        for name in filter(is_private, (*names_in(tree.body), *members(tree))):
            owners[name].add(package_of(module))

    for path, module, tree in files:
        package, own_members = package_of(module), set(members(tree))
        for line, parts in imports(tree, module):
            if parts[0] in (PRODUCT, EXPERIMENTS) and package_of(parts) != package and any(map(is_private, parts)):
                yield f"{path.as_posix()}:{line}: {'.'.join(parts)} is private"
        for line, value, name in attributes(tree):
            # Types are not known here, so a name that two packages define is trusted only on self or in its own file.
            is_own = name in own_members or (is_self(value) and package in owners[name])
            if not is_own and (others := owners[name] - {package}):
                yield f"{path.as_posix()}:{line}: {name} is private to {' or '.join(sorted(others))}"


if __name__ == "__main__":
    if found := list(trespasses(Path.cwd())):
        sys.exit("\n".join([*found, "Use a public name, or give the package that owns this one a public way to it."]))
    print("No package uses another's private names.")
