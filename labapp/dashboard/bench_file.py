"""The bench file behind the settings."""

from pathlib import Path
from typing import Any

from labapp.dashboard.form import Form
from procedures.bench.loading import load_bench
from procedures.bench.model import Bench
from procedures.bench.saving import save_over
from procedures.bench.template import bench_toml
from procedures.formats.files import create


def _with_whole_paths(bench: Bench) -> Bench:
    """The form's codebooks lie relative to the working folder, and a file's to its own."""

    def whole(table: Any) -> Any:
        name = table.codebook_file
        return table.model_copy(update={"codebook_file": name and str(Path(name).absolute())})

    users = bench.users.model_copy(update={"links": tuple(map(whole, bench.users.links))})
    return bench.model_copy(update={"detection": whole(bench.detection), "users": users})


class BenchFile:
    def __init__(self, form: Form) -> None:
        self._form = form
        self.use(None)

    def use(self, path: Path | None) -> None:
        """Note what the file holds now, which the form may not: `--set` changes that."""
        self.path, self._stored = path, load_bench(path)

    def save(self, path: Path) -> None:
        """The open file is changed in place, and keeps its comments. No other is overwritten.

        The form then shows the file, with whatever somebody else has changed in it.
        """
        bench = self._form.bench()
        if self.path is not None and path.exists() and path.resolve() == self.path.resolve():
            save_over(self.path, self._stored, bench)
        else:
            with create(path) as file:
                file.write(bench_toml(_with_whole_paths(bench)).encode())
        self.use(path)
        self._form.load(self._stored)
