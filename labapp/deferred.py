"""The slow imports of the command line, each made when its name is first used.

They are listed in `deferred.pyi`, where the type checker reads them too.
"""

import ast
import functools
import importlib
from pathlib import Path


@functools.cache
def _homes() -> dict[str, str | None]:
    """Return the module from which each name is imported; None for a plain `import`."""
    stub = ast.parse(Path(__file__).with_suffix(".pyi").read_text("utf-8"))
    imports = (line for line in stub.body if isinstance(line, ast.Import | ast.ImportFrom))
    return {each.name: getattr(line, "module", None) for line in imports for each in line.names}


def __getattr__(name: str) -> object:
    if name not in _homes():
        raise AttributeError(name)
    if (home := _homes()[name]) is None:
        return importlib.import_module(name)
    return getattr(__import__(home, fromlist=[name]), name)
