import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from procedures.errors import InputError
from procedures.formats.tables import read_table


@pytest.fixture
def read(tmp_path):
    def call(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "table.csv")

    return call


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("p (mW),n (dB)\n0.5,-2\n1,3.25\n", "utf-8-sig"),
        ("Monday;\r\n\r\np (mW);n (dB)\r\n0,5;\u22122\r\n1;3,25\r\n", "utf-16"),
        ("p\tn\nmW\t[dB]\n0.5\t-2\n# warm\n1\t3.25", "cp1252"),
        ("```csv\n# p (mW),n (dB)\n0.5,-2\n1,3.25\n```\n", "utf-8"),
        ("p (mW),n (dB)\n(0.5+0j),-2\n1,3.25\n", "utf-8"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, text, encoding):
    table = read(text, encoding)
    assert table.header == ["p (mW)", "n (dB)"]
    assert table.values.tolist() == [[0.5, -2], [1, 3.25]]


@pytest.mark.parametrize("cell", ["(0.5)", "0.5-", "#DIV/0!", "#N/A", "n/a", "about 1"])
@pytest.mark.parametrize("header", ["", "a,b\n"])
def test_a_spoilt_first_row_is_neither_dropped_nor_misread(read, header, cell):
    with pytest.raises(InputError, match=f"line {1 + bool(header)}: .* is not a number"):
        read(f"{header}{cell},2\n3,4\n5,6\n")


def test_a_column_of_bracketed_negatives_is_not_skipped_as_text(read):
    with pytest.raises(InputError, match=r"'\(2\)' is not a number"):
        read("1,(2),3\n4,(5),6\n")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=5),
    st.sampled_from(",;\t "),
)
def test_numbers_come_back_exactly(read, rows, separator):
    text = "\n".join(separator.join(map(repr, row)) for row in rows)
    assert np.array_equal(read(text).values, rows)


@given(st.text('01.,;-#()"ej \t\n', max_size=30))
def test_any_text_is_read_or_refused(read, text):
    try:
        table = read(text)
    except InputError:
        return
    assert table.values.size
    assert len(table.header) in (0, table.values.shape[1])
