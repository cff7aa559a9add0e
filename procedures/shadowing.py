"""Noticing a user's own file that has the name of one of labapp's packages."""

import importlib.util
from pathlib import Path


def check_not_shadowed(*names: str) -> None:
    """Raise `ImportError` before Python would run such a file in place of the package."""
    home = Path(__file__).resolve().parents[1]
    for name in names:
        spec = importlib.util.find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parents[1] != home:
            raise ImportError(
                f"{spec.origin} hides labapp's own package {name!r}. Rename that file, or start "
                "Python in another folder."
            )
