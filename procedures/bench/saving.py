"""Saving settings over a bench file, which stays as its author wrote it in all else."""

import contextlib
import difflib
import itertools
import os
import re
import shutil
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import BaseModel
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Comment, InlineTable, Null, Table

from procedures.bench.loading import MAX_BYTES, TYPOGRAPHY, load_bench, mended_line, parse_toml
from procedures.bench.model import Bench
from procedures.bench.template import flat_settings, toml_value
from procedures.errors import InputError
from procedures.formats.files import encoding_of, read_text

_CURE = "The file is as it was; save the settings under another name."
_COMMENT = re.compile(r"""(?:[^#"']|"(?:\\.|[^"\\])*"|'[^']*')*(#.*)""")
_LINE = re.compile(r"([^\r\n]*)(\r\n|\r|\n|\Z)")
# A lone Western accent is all that an old code page is sure to be read back with.
_NOT_LEGACY = re.compile(r"[^\0-\x7f]{2,}|[^\0-\x7f\xa1-\xff]")
_MENDABLE = re.compile(f"[{''.join(map(chr, TYPOGRAPHY))}]")

Changes = dict[tuple[str, str], Any]


def save_over(path: Path, before: Bench, after: Bench) -> None:
    """Write the keys in which `after` differs from `before`, the bench that the file once gave.

    Other keys keep what the file has now. An `InputError` leaves the file as it was.
    """
    try:
        current, data = load_bench(path), path.read_bytes()
    except InputError as error:
        raise InputError(f"{error} Nothing was saved; mend it, or use another name.") from None
    changes = {
        (name, key): value
        for name, table in after
        for key, value in table
        if value not in (getattr(getattr(bench, name), key) for bench in (before, current))
    }
    if not changes:
        return
    wanted = current
    for (name, key), value in changes.items():
        table = getattr(wanted, name).model_copy(update={key: value})
        wanted = wanted.model_copy(update={name: table})
    try:
        new = _rewritten(path, data, current, changes)
    except (TOMLKitError, UnicodeError) as error:
        raise InputError(f"{path} cannot be edited: {error}. {_CURE}") from None
    try:
        _replace(path, data, new, wanted)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. {_CURE}") from error


def _replace(path: Path, old: bytes, new: bytes, wanted: Bench) -> None:
    target = path.resolve()
    status = target.stat()
    # A rename would get past the file's own protection.
    if not (os.access(target, os.W_OK) and status.st_mode & 0o222):
        raise InputError(f"{path} is read-only. {_CURE}")
    descriptor, name = tempfile.mkstemp(".new", f".{target.name[:40]}.", target.parent)
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(new)
            file.flush()
            os.fsync(file.fileno())
        if hasattr(os, "chown"):
            for owner in (-1, status.st_uid):  # the group may be given where the owner may not
                with contextlib.suppress(PermissionError):
                    os.chown(draft, owner, status.st_gid)
        shutil.copymode(target, draft)
        _check(draft, path, wanted)
        if target.read_bytes() != old:
            raise InputError(f"Another program has just changed {path}; save again.")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _check(draft: Path, path: Path, wanted: Bench) -> None:
    try:
        load_bench(draft)
    except InputError as error:
        cause = str(error).replace(str(draft), path.name)
        raise InputError(f"With these settings {path} would not load: {cause} {_CURE}") from None
    # Codebooks lie relative to a link, and the draft lies beside its target.
    got = _with_files(_as_written(draft), lambda name: os.path.realpath(path.parent / name))
    meant = flat_settings(_with_files(wanted, os.path.realpath))
    if wrong := [key for key, text in flat_settings(got).items() if text != meant[key]]:
        raise InputError(f"{path} would not give {', '.join(wrong[:5])} as it is set. {_CURE}")


def _as_written(path: Path) -> Bench:
    """Return a file's bench with the codebooks' names as they stand in it."""
    return Bench.model_validate(parse_toml(read_text(path, MAX_BYTES), str(path)))


def _with_files(value: Any, rename: Callable[[str], str], key: str = "") -> Any:
    if isinstance(value, BaseModel):
        return value.model_copy(update={k: _with_files(item, rename, k) for k, item in value})
    if isinstance(value, tuple | list):
        return type(value)(_with_files(item, rename) for item in value)
    return rename(value) if key == "codebook_file" and value else value


def _speller(path: Path) -> Callable[[str], str]:
    """Return what turns a codebook's path from the working folder into one for the bench file."""
    folder, bench = path.parent, _as_written(path)
    names = filter(None, (table.codebook_file for table in (bench.detection, *bench.users.links)))
    known = {os.path.realpath(folder / name): name for name in names}

    def spelled(name: str) -> str:
        if (real := os.path.realpath(name)) in known:
            return known[real]
        if (whole := Path(name).absolute()).is_relative_to(folder.absolute()):
            return whole.relative_to(folder.absolute()).as_posix()
        if not Path(name).is_absolute():
            with contextlib.suppress(ValueError):  # another drive
                return Path(os.path.relpath(real, folder.resolve())).as_posix()
        return str(whole)

    return spelled


def _rewritten(path: Path, data: bytes, current: Bench, changes: Changes) -> bytes:
    """Edit the text as the loader sees it, and carry the changed lines over to the file's bytes."""
    text, encoding = read_text(path, MAX_BYTES), encoding_of(data)
    escaped = [_NOT_LEGACY] * (encoding == "cp1252")
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        lines = text.translate(TYPOGRAPHY).split("\n")
        text = "\n".join(mended_line(line, str(path)) for line in lines)
        escaped.append(_MENDABLE)
    text = text.removesuffix("\n") + "\n"
    editor, spelled = _Editor(text, escaped), _speller(path)
    for (name, key), value in changes.items():
        old = getattr(getattr(current, name), key)
        editor.put(name, key, *(_with_files(each, spelled, key) for each in (old, value)))
    # These codecs give back every byte, and leave a byte-order mark in the text.
    codec = {"cp1252": "latin-1", "utf-8-sig": "utf-8"}.get(encoding, encoding)
    if codec in ("utf-16", "utf-32"):
        codec += "-le" if data.startswith(b"\xff\xfe") else "-be"
    errors = "surrogateescape" if codec == "utf-8" else "surrogatepass"
    return _merged(data.decode(codec, errors), text, editor.text()).encode(codec, errors)


def _merged(raw: str, old: str, new: str) -> str:
    """Make in `raw` the changes from `old` to `new`, where `old` is a tidied `raw`."""
    body = raw.lstrip("\ufeff")
    mark, end = raw[: len(raw) - len(body)], body[len(body.rstrip("\x1a\0")) :]
    lines = _LINE.findall(body.removesuffix(end))
    newline = lines[0][1] or "\n"
    olds, news = (text.removesuffix("\n").split("\n") for text in (old, new))
    merged: list[tuple[str, str]] = []
    matcher = difflib.SequenceMatcher(None, olds, news, autojunk=False)
    for kind, start, stop, new_start, new_stop in matcher.get_opcodes():
        if kind == "equal":
            merged += lines[start:stop]
        else:
            gone = zip(olds[start:stop], lines[start:stop], strict=True)
            fresh = _keeping_comments([(o, r[0]) for o, r in gone], news[new_start:new_stop])
            merged += [(line, newline) for line in fresh]
    return mark + "".join(line + (ending or newline) for line, ending in merged) + end


def _keeping_comments(gone: list[tuple[str, str]], fresh: list[str]) -> list[str]:
    """Return the new lines with the old comments, also those whose lines have been removed."""
    comments = []
    for tidied, raw in gone:
        if found := _COMMENT.fullmatch(tidied):
            pieces = raw.split("#")[-found[1].count("#") :]
            comments.append((found[1], "#" + "#".join(pieces)))
    lines = []
    for line in fresh:
        found = _COMMENT.fullmatch(line)
        if found and (same := next((pair for pair in comments if pair[0] == found[1]), None)):
            comments.remove(same)
            line = line.removesuffix(same[0]) + same[1]
        lines.append(line)
    return [raw for _, raw in comments] + lines


def _named(table: Any, name: str) -> list[tuple[Any, Any]]:
    """Return the keys and items of a name in any case. A table may come in several parts."""
    return [(key, item) for key, item in table.body if key and key.key.strip().lower() == name]


class _Editor:
    """Changes to a TOML text. `escaped` matches characters that must not be written as such."""

    def __init__(self, text: str, escaped: Sequence[re.Pattern[str]]) -> None:
        self._document, self._escaped = tomlkit.parse(text), escaped
        self._new_tables: dict[str, str] = {}
        # tomlkit would put a new key below the comments of the next table. Putting it elsewhere
        # upsets tomlkit's index, so that is done last.
        self._new_keys: list[tuple[list[Any], str, str]] = []

    def put(self, section: str, name: str, old: Any, new: Any) -> None:
        parts = _named(self._document, section)
        tables = [table for _, table in parts]
        holder = next((table for table in tables if _named(table.value, name)), None)
        own = (t for t in tables if isinstance(t, InlineTable) or not t.is_super_table())
        if (table := next(own, None) if holder is None else holder) is not None:
            self._set(table, name, old, new)
        elif new is not None:
            line = f"{name} = {self._value(new)}\n"
            if any(key.is_dotted() for key, _ in parts):
                self._new_keys.append((self._document.body, section, f"{section}.{line}"))
            else:
                self._new_tables[section] = self._new_tables.get(section, "") + line

    def _value(self, value: object) -> str:
        text = toml_value(value)
        for pattern in self._escaped:
            text = pattern.sub(lambda run: "".join(map(_escape, run[0])), text)
        return text

    def _set(self, table: Table | InlineTable, name: str, old: Any, new: Any) -> None:
        found = _named(table.value, name)
        if new is None:
            for key, _ in found:
                table.remove(key)
        elif found and isinstance(found[0][1], AoT):
            self._set_tables(found[0][1], old, new)
        elif found or isinstance(table, InlineTable):
            table[found[0][0] if found else name] = tomlkit.value(self._value(new))
        else:
            self._new_keys.append((table.value.body, name, f"{name} = {self._value(new)}\n"))

    def _set_tables(self, tables: AoT, old: Sequence[Any], new: Sequence[Any]) -> None:
        """Entries that stay are matched first, so that each keeps its own comments."""
        olds, news = ([toml_value(entry) for entry in entries] for entries in (old, new))
        matcher = difflib.SequenceMatcher(None, olds, news, autojunk=False)
        for _, start, stop, new_start, new_stop in reversed(matcher.get_opcodes()):
            pairs = itertools.zip_longest(old[start:stop], new[new_start:new_stop])
            for place, (was, entry) in enumerate(pairs, start):
                if entry is None:
                    del tables[start + new_stop - new_start]
                    continue
                if was is None:
                    tables.insert(place, tomlkit.table().add(tomlkit.nl()))
                for name, value in entry:
                    earlier = getattr(was, name, type(entry).model_fields[name].default)
                    if value != earlier:
                        self._set(tables[place], name, earlier, value)

    def text(self) -> str:
        for body, name, line in self._new_keys:
            body.insert(_place(body, name), tomlkit.parse(line).body[0])
        tables = (f"\n[{section}]\n{lines}" for section, lines in self._new_tables.items())
        return self._document.as_string() + "".join(tables)


def _escape(character: str) -> str:
    return f"\\u{ord(character):04x}" if character <= "\uffff" else f"\\U{ord(character):08x}"


def _place(body: list[Any], name: str) -> int:
    """Return where a new key goes: below its commented-out example, or else the last key."""
    last = 0
    for place, (key, item) in enumerate(body, 1):
        if isinstance(item, Table | AoT) and not key.is_dotted():
            break
        if isinstance(item, Comment) and re.match(rf"\s*#+\s*{name}\s*=", item.as_string(), re.I):
            return place
        if key and not isinstance(item, Null):
            last = place
    return last
