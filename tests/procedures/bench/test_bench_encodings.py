import pytest

from procedures import InputError, load_bench

SCRIPTS = [("Лаборатория", "cp1251"), ("实验室", "gbk"), ("실험실", "cp949"), ("表示能力", "cp932")]


@pytest.fixture
def load(tmp_path):
    def saved(data):
        (tmp_path / "bench.toml").write_bytes(data)
        return load_bench(tmp_path / "bench.toml")

    return saved


@pytest.mark.parametrize(("word", "encoding"), SCRIPTS)
def test_an_unknown_code_page_is_refused_in_a_value(load, word, encoding):
    with pytest.raises(InputError, match=r"\[run\].*save it as UTF-8"):
        load(f'[run]\nnote = "{word}"\n'.encode(encoding))


@pytest.mark.parametrize(("word", "encoding"), SCRIPTS)
def test_an_unknown_code_page_is_harmless_in_a_comment(load, word, encoding):
    assert load(f"[run] # {word}\nframes = 3\n".encode(encoding)).run.frames == 3


def test_western_accents_are_read_alone_or_among_utf8(load):
    head = '[run]\nnote = "Größe 5 µm, '.encode("cp1252")
    assert load(head + b'"').run.note == "Größe 5 µm, "
    assert load(head + 'Tôné 实验室"'.encode()).run.note == "Größe 5 µm, Tôné 实验室"


@pytest.mark.parametrize("data", [b"", b"\xef\xbb\xbf\r\n", bytes(64)])
def test_an_empty_file_does_not_become_the_simulated_bench(load, data):
    with pytest.raises(InputError, match="is empty"):
        load(data)


def test_a_windows_path_gets_its_cure(load):
    with pytest.raises(InputError, match="paths with /"):
        load(rb'detection.codebook_file = "C:\Users\words.csv"')
