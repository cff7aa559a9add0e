"""The bench file behind the settings."""

from pathlib import Path

from labapp.dashboard.form import Form
from procedures.bench.loading import load_bench
from procedures.bench.saving import save_over
from procedures.bench.template import bench_toml
from procedures.formats.files import create


class BenchFile:
    def __init__(self, form: Form) -> None:
        self._form = form
        self.use(None)

    def use(self, path: Path | None) -> None:
        """Note what the file holds now, which the form may not: `--set` changes that."""
        self.path, self._stored = path, load_bench(path)

    def save(self, path: Path) -> None:
        """The open file is changed in place, and keeps its comments. No other is overwritten."""
        bench = self._form.bench()
        if self.path is not None and path.exists() and path.resolve() == self.path.resolve():
            save_over(self.path, self._stored, bench)
        else:
            with create(path) as file:
                file.write(bench_toml(bench).encode())
        self.use(path)
