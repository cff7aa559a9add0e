import importlib
import importlib.util
from pathlib import Path

import pytest

from calibration.moved import MOVED

RELEASED = (Path(__file__).parent / "released/modules-87cf321.txt").read_text().split()


def test_every_released_module_path_imports():
    for name in RELEASED:
        if name.startswith("labapp.dashboard."):  # they need Qt
            assert importlib.util.find_spec(name)
        else:
            assert importlib.import_module(name)


@pytest.mark.parametrize("old", [*MOVED, "procedures.scope_files.sigmf"])
def test_an_old_path_gives_the_same_module_and_no_copy(old):
    module = importlib.import_module(old)
    assert module.__name__ != old
    assert module is importlib.import_module(module.__spec__.name)


def test_a_path_that_never_existed_is_an_ordinary_import_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("procedures.scope_files.gramophone")
