"""A fingerprint of the source that a compiled kernel depends on."""

import ast
import hashlib
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


@cache
def source_digest(module: str) -> str:
    """Of a module of this package, and all others that it imports, directly or not."""
    sources, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:10]


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A module's source and what it imports on loading. Nothing, if the name is not of one.

    A package's source is its __init__.py, so that names which it re-exports are followed.
    """
    package, *parts = module.split(".")
    if package != _PACKAGE.name or not parts:
        return b"", []
    path = _PACKAGE.joinpath(*parts)
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    if not path.is_file():
        return b"", []
    inside = ".".join(path.parent.relative_to(_PACKAGE.parent).parts)
    source, imported = path.read_bytes(), []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            imported += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            relative = "." * statement.level + (statement.module or "")
            origin = resolve_name(relative, inside)
            imported += [origin, *(f"{origin}.{alias.name}" for alias in statement.names)]
    return source, imported
