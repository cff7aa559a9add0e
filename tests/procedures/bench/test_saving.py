"""Saving settings over a bench file."""

import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from procedures.bench import saving
from procedures.bench.loading import load_bench, with_settings
from procedures.bench.model import Bench
from procedures.bench.saving import save_over
from procedures.bench.template import bench_toml
from procedures.errors import InputError
from procedures.formats.files import read_text

REAL_BENCH = Path(__file__).parents[3] / "data" / "real-bench.toml"
LINKS = '[[users.links]]\nname = "A" # one\n\n[[users.links]]\nname = "B" # two\n\n# Next\n[run]\n'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bench.toml"


def save(path, *changes):
    before = load_bench(path)
    after = with_settings(before, changes)
    save_over(path, before, after)
    return after


@pytest.mark.parametrize(
    ("old", "changes", "new"),
    [
        ("[RUN]\n  Frames=3   # few\n", ["run.frames=4"], "[RUN]\n  Frames=4   # few\n"),
        (
            "[run]\nframes = 3\n\n# Next\n[scope]\nrange_v = 0.5 # why\n",
            ["run.note=a#b", "scope.range_v=none", "security.beta=0.9"],
            '[run]\nframes = 3\nnote = "a#b"\n\n# Next\n[scope]\n# why\n\n[security]\nbeta = 0.9\n',
        ),
        (
            "run.frames = 3 # few\n\n[scope]\n",
            ["run.frames=4", "run.note=x"],
            'run.frames = 4 # few\nrun.note = "x"\n\n[scope]\n',
        ),
        ("run = {frames = 3} # few\n", ["run.frames=4"], "run = {frames = 4} # few\n"),
        (
            "[security]\nbeta = 0,9\n[run]\nnote = \u201ca\u201d # \u201cb\u201d\n",
            ["run.note=\u201cc"],
            '[security]\nbeta = 0,9\n[run]\nnote = "\\u201cc" # \u201cb\u201d\n',
        ),
        (
            LINKS,
            ['users.links=[{name="A", subchannels=8}, {name="C"}]'],
            LINKS.replace("one\n", "one\nsubchannels = 8\n").replace('"B"', '"C"'),
        ),
    ],
)
def test_only_the_changed_keys_are_touched(path, old, changes, new):
    path.write_text(old, "utf-8")
    save(path, *changes)
    assert path.read_text("utf-8") == new


def test_a_key_goes_below_its_example(path):
    path.write_text(text := bench_toml(Bench()))
    save(path, "pilots.window=32")
    assert path.read_text() == text.replace("# window = 64\n", "# window = 64\nwindow = 32\n")


@pytest.mark.parametrize(
    ("mark", "codec", "end"),
    [("\ufeff", "utf-8", "\r\n"), ("\ufeff", "utf-16-be", "\n"), ("", "cp1251", "\r")],
)
def test_the_bytes_stay_as_they_were_saved(path, mark, codec, end):
    text = mark + "[run]\nframes = 3 # \u043a\u0430\u0434\u0440\n".replace("\n", end)
    path.write_bytes(text.encode(codec))
    save(path, "run.frames=4")
    assert path.read_bytes() == text.replace("3", "4").encode(codec)


@pytest.mark.skipif(os.name == "nt", reason="links and modes are POSIX's")
def test_a_link_its_mode_and_relative_codebooks_are_kept(path, tmp_path):
    (tmp_path / "store").mkdir()
    target = tmp_path / "store" / "real.toml"
    target.write_text('[users]\nlinks = [{ codebook_file = "../a.csv" }]\n')
    target.chmod(0o640)
    path.symlink_to(target)
    link = f"{{name='A', codebook_file='{tmp_path}/../a.csv'}}"
    save(path, f"users.links=[{link}]", f"detection.codebook_file={tmp_path}/b.csv")
    assert path.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o640
    assert '"../a.csv"' in target.read_text()
    assert 'codebook_file = "b.csv"' in target.read_text()


def test_what_somebody_changed_meanwhile_is_kept(path):
    path.write_text("[run]\nframes = 3\n")
    before = load_bench(path)
    path.write_text("[run]\nframes = 9 # theirs\n")
    save_over(path, before, with_settings(before, ["run.note=mine"]))
    assert path.read_text() == '[run]\nframes = 9 # theirs\nnote = "mine"\n'


@pytest.mark.parametrize(
    ("draft", "message"), [(b"[run", "would not load"), (b"run.frames = 5", "give run.frames")]
)
def test_a_wrong_draft_never_replaces_the_file(path, monkeypatch, draft, message):
    path.write_text("run.frames = 3\n")
    monkeypatch.setattr(saving, "_rewritten", lambda *_: draft)
    with pytest.raises(InputError, match=message):
        save(path, "run.frames=4")
    assert [file.read_text() for file in path.parent.iterdir()] == ["run.frames = 3\n"]


def test_a_read_only_file_is_refused(path):
    path.write_text("run.frames = 3\n")
    path.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        save(path, "run.frames=4")


@settings(max_examples=int(os.environ.get("SAVING_EXAMPLES", "25")))
@given(
    text=st.sampled_from(
        [
            LINKS,
            "# \xe9\nrun.frames = 3\nusers.links = [\n {name='A'}, # one\n]\nscope.range_v = 0,5",
            "Run = { Note = '#' } # one\nscope = { range_v = 1.0, channel = 1 }\n",
            f"[users]\nlinks = []\n{REAL_BENCH.read_text()}",
        ]
    ),
    codec=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    changes=st.fixed_dictionaries(
        {},
        optional={
            "run.note": st.text(st.characters(codec="utf-8", exclude_characters="\ufffd")),
            "run.frames": st.integers(1, 99),
            "scope.range_v": st.none() | st.floats(0.1, 2),
            "users.links": st.lists(
                st.fixed_dictionaries({"name": st.sampled_from("ABC")}), max_size=3
            ),
        },
    ),
)
def test_any_settings_come_back_and_no_comment_is_lost(path, text, codec, changes):
    path.write_bytes(text.encode(codec))
    before = load_bench(path)
    save_over(path, before, after := with_settings(before, changes))
    assert load_bench(path) == after
    saved = read_text(path, 2**20)
    assert all(line.partition("# ")[2] in saved for line in text.splitlines())
