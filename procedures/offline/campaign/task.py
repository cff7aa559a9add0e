"""One capture's share of a campaign, wherever it is done."""

import hashlib
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from procedures.analysis.result import Result
from procedures.errors import InputError, RunError
from procedures.formats.files import input_size
from procedures.offline.reprocessing import reprocess, why_unusable

VERSION = metadata.version("labapp")


@dataclass(frozen=True)
class Task:
    path: Path
    settings: dict[str, object]
    wants_digest: bool
    version: str  # of the labapp that asks
    threads: int | None = None


@dataclass(frozen=True)
class Outcome:
    result: Result | None = None
    error: str = ""  # it names the file; a result without numbers has one too
    is_bad_input: bool = False
    digest: str = ""


Tasks = Mapping[int, Task]
# Each task's number and outcome, as they end. Closing it ends the work.
Outcomes = Generator[tuple[int, Outcome], None, None]


def digest_of(path: Path) -> str:
    input_size(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def analyse(task: Task, progress: Callable[[float], None] = lambda _: None) -> Outcome:
    """Reprocess one capture. Every kind of worker calls this, and it raises no error."""
    path = task.path
    if task.version != VERSION:
        return Outcome(error=f"{path} went to a worker with labapp {VERSION}, not {task.version}.")
    try:
        # Before the analysis, so that a capture that grows meanwhile is done again next time.
        digest = digest_of(path) if task.wants_digest else ""
        result = reprocess(path, task.settings, progress, task.threads)
        return Outcome(result, why_unusable(result), digest=digest)
    except (InputError, RunError) as error:
        message = str(error) if str(path) in str(error) else f"{path}: {error}"
        return Outcome(error=message, is_bad_input=isinstance(error, InputError))
    except MemoryError:
        return Outcome(error=f"{path} needs more memory than is free; try fewer --jobs.")
    except Exception as error:
        return Outcome(error=f"{path} could not be analysed: {type(error).__name__}: {error}")
