"""Finding users' own procedures, in their files and through their packages' entry points."""

import itertools
import sys
import traceback
import types
from importlib import metadata
from pathlib import Path

from procedures.custom import Procedure
from procedures.errors import InputError
from procedures.formats.files import read_text

ENTRY_POINTS = "labapp.procedures"
_MAX_BYTES = 2**22
_numbers = itertools.count(1)

Found = dict[str, type[Procedure]]


def from_file(path: Path) -> Found:
    """Run a Python file that the user has named as a procedure, and return those that it defines."""
    if path.suffix.lower() != ".py":
        raise InputError(f"{path} is no Python file; give one that ends in .py.")
    # Under its own name, a file such as calibration.py would replace one of labapp's packages.
    module = types.ModuleType(f"own_procedures_{next(_numbers)}")
    module.__file__, text = str(path), read_text(path, _MAX_BYTES)
    sys.modules[module.__name__] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # for the modules beside it
    try:
        exec(compile(text, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        passed = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {passed[-1]}" if passed else str(path)
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    found = {
        name: each
        for name, each in vars(module).items()
        if _is_procedure(each) and each.__module__ == module.__name__
    }
    if not found:
        raise InputError(f"{path} has no subclass of labapp.Procedure with a measure(self, steps).")
    return found


def _is_procedure(each: object) -> bool:
    is_subclass = isinstance(each, type) and issubclass(each, Procedure)
    return is_subclass and getattr(each, "measure", None) is not Procedure.measure


def installed_names() -> list[str]:
    return sorted(metadata.entry_points(group=ENTRY_POINTS).names)


def installed(name: str) -> type[Procedure]:
    entry = metadata.entry_points(group=ENTRY_POINTS)[name]
    try:
        found = entry.load()
    except Exception as error:
        raise InputError(
            f"The procedure {name} ({entry.value}) cannot be loaded: {error!r}."
        ) from error
    if not _is_procedure(found):
        raise InputError(f"{entry.value} is no subclass of labapp.Procedure with a measure().")
    return found


def named(text: str) -> type[Procedure]:
    """Return the procedure of `FILE.py`, of `FILE.py:Class`, or of an entry point's name."""
    if text in installed_names():
        return installed(text)
    file, _, name = text.rpartition(":")
    if not file.lower().endswith(".py"):
        file, name = text, ""
    found = from_file(Path(file))
    if name in found or (not name and len(found) == 1):
        return found[name or next(iter(found))]
    raise InputError(
        f"{file} has {', '.join(found)}; choose one, as in {file}:{next(iter(found))}."
    )
