from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from romkit import InputError, read_table
from romkit.io import clean_text
from romkit.io.export import write_table

NAMES, VALUES = ("k", "µ"), [[1.5, 0.001], [2, -30]]
CLEAN = "k,µ\n1.5,0.001\n2,-30\n"


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(each)
            for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        b"# caf\xe9\n" + CLEAN.encode(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",,\n"),
        "k;µ\n1,5;0,001\n2;-30",
        "k;µ\n1.500;0.001\n2.000;-30",
        "sep=;\n1,5;0,001\n2;-30",
        'k,µ\n"1,5","0,001"\n2,-30',
        "Campaign 7, May\n\n" + CLEAN,
        "Campaign 7 of May\n1.5,0.001\n2,-30",
        "# made by hand\nk,µ\n1.5,0.001 # first\n\n,\n% second\n2,-30",
        "1.5 0.001\n2 -30",
        "# µ k\n0.001 1.5\n-30 2",
        "µ,K\n0.001,1.5\n-30,2",
        "k [W/m],µ (Pa)\n1.5,0.001\n2,−30",
        "k,µ\nW/m,Pa\n1.5,0.001\n2,-30",
        ",k,µ\n0,1.5,0.001\n1,2,-30",
        ",0,1\n0,1.5,0.001\n1,2,-30",
        "k µ\n1.5D0 1.0D-3\n2 -3d1",
        "k,µ\n-,Pa\n1.5,0.001\n2,-30",
        "case,k,µ\na,1.5,0.001\nb,2,-30\nTotal,3.5,-29.999",
        "a,b\n1.5,0.001\n2,-30",
    ],
)
def test_every_way_to_save_it_gives_the_same_table(tmp_path, content):
    (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    assert read_table(tmp_path / "t", NAMES).values.tolist() == VALUES


def test_workbooks_and_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Title"], [], [None, "µ", "k"], [None, 0.001, 1.5], [None, "-30", 2]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    np.save(tmp_path / "t.npy", np.asfortranarray(VALUES))
    for name in ("t.xlsx", "t.npy"):
        assert read_table(tmp_path / name, NAMES).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("k,c\n1,2", "no column 'µ'"),
        ("K,µ,K\n1,2,3", "more than one column 'k'"),
        ("1,2,3\n4,5,6", "3 columns of numbers, but 2 are needed"),
        ("k,µ\n1,2\n3,oops", r"line 3 \(row 2\), column 'µ': 'oops' is not a number"),
        ("1,oops\n3,4", "line 1.*'oops' is not a number"),
        ("k,µ\n1,2\n3,", "line 3.*empty or NaN"),
        ("k,µ\n1,2\n3,4\n5", "line 4: there are 1 cells"),
        ("k,µ\n1,1.79e308", "filler"),
        ('k,µ\n"1,250",2.5', "thousands separator"),
        ("k;µ\n1.250;2,5", "thousands separator"),
        ("k;µ\n950;2\n1.250;4", "thousands separator"),
        ("k,µ\n1,9.96921e36", "filler"),
        ("k,µ\n#DIV/0!,1\n2,3", "'#DIV/0!' is not a number"),
        ("k,µ\n", "no rows"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, cause):
    (tmp_path / "t").write_text(content, "utf-8")
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path / "t", NAMES)


def test_text_stays_text_and_comes_back(tmp_path):
    write_table(tmp_path / "t.csv", {"name": ["=1+1", "<b>x</b>"], "@a": np.array([-1.0, 0.1])})
    assert (tmp_path / "t.csv").read_text() == "name,'@a\n'=1+1,-1.0\n<b>x</b>,0.1\n"
    table = read_table(tmp_path / "t.csv", ["@a"])
    assert (table.labels["name"], table.values.tolist()) == (["=1+1", "<b>x</b>"], [[-1], [0.1]])


BYTES = [bytes([byte]) for byte in b'012,,;\t\n\n\n "#.-k\0\xff']
WORDS = [b"nan", "µ".encode(), b"sep=", b"\xff\xfe", b"PK\x03\x04", b"\x93NUMPY", b"1e999", b"time"]
PIECES = st.sampled_from(BYTES) | st.sampled_from(WORDS)


@settings(max_examples=1000)
@given(st.lists(PIECES, max_size=30).map(b"".join), st.sampled_from([(), ("k",), NAMES]))
def test_any_bytes_give_a_table_or_a_named_error(tmp_path_factory, content, names):
    path = tmp_path_factory.getbasetemp() / "fuzz"
    path.write_bytes(content)
    with suppress(InputError):
        table = read_table(path, names)
        assert table.values.shape == (len(table.lines), len(table.names))
        assert np.isfinite(table.values).all()


def test_rows_that_are_passed_over_are_mentioned(tmp_path, caplog):
    (tmp_path / "t").write_text("name,k,µ\na,1,2\n#12,3,4\n,,\nb,5,6\n", "utf-8")
    assert len(read_table(tmp_path / "t", NAMES).values) == 2
    assert "the lines 3, 4 are left out" in caplog.text


@pytest.mark.parametrize(
    ("content", "names", "noted"),
    [
        (",k\n0,10\n1,20", ("k",), False),
        ("# run k h\n7 1 2\n9 3 4", ("k", "h"), False),
        ("id,time,k\n1,0,2\n2,5,3", ("time", "k"), False),
        ("ID,OD\n0.5,2\n1.5,3", ("ID", "OD"), False),
        ("step,k\n0.1,2\n0.2,3", ("step", "k"), False),
        ("ID,OD\n10,20\n15,30", ("OD",), True),
    ],
)
def test_only_columns_that_number_the_rows_are_left_out(tmp_path, caplog, content, names, noted):
    (tmp_path / "t").write_text(content)
    assert read_table(tmp_path / "t").names == names
    assert ("is left out" in caplog.text) == noted


@pytest.mark.parametrize("delimiter", ",; ")
def test_rows_as_long_as_a_snapshot(tmp_path, delimiter):
    states = np.random.default_rng(0).normal(size=(2, 6000))
    np.savetxt(tmp_path / "t", states, delimiter=delimiter)
    assert np.array_equal(read_table(tmp_path / "t").values, states)


@pytest.mark.parametrize("units", [",-,-", "[-],[-],[-]", "-,m/s,-"])
@pytest.mark.parametrize("names", [["Re", "Ma"], []])
def test_a_row_of_units_may_be_dashes(tmp_path, units, names, caplog):
    (tmp_path / "a.csv").write_text(f"label,Re,Ma\n{units}\nbase,100,0.3\nfast,200,0.6\n")
    table = read_table(tmp_path / "a.csv", names)
    assert (table.names, table.values.tolist()) == (("Re", "Ma"), [[100, 0.3], [200, 0.6]])
    assert "line 2 is taken as a row of units" in caplog.text


@pytest.mark.parametrize("delimiter", [",", "\t", " ", ", "])
@pytest.mark.parametrize(("rows", "columns"), [(3000, 3), (8, 700)])
@pytest.mark.parametrize("flaw", ["", "\n", "# a comment\n", "1\n", "last"])
def test_a_large_table_reads_as_a_small_one_does(
    tmp_path, monkeypatch, delimiter, rows, columns, flaw
):
    values = np.random.default_rng(0).normal(size=(rows, columns)).tolist()
    lines = [
        delimiter.join([f"{at:04}", *map(repr, row)]) + "\r\n" for at, row in enumerate(values)
    ]
    lines.insert(rows - 1, "" if flaw == "last" else flaw)
    header = delimiter.join(["run", *(f"c{at}" for at in range(columns))])
    text = "".join(["# results\r\n", header, "\r\n", *lines]) + ("7" if flaw == "last" else "")
    (tmp_path / "a.csv").write_text(text, "utf-8-sig", newline="")
    taken, body = [], clean_text.CleanText.body
    monkeypatch.setattr(
        clean_text.CleanText, "body", lambda *given: taken.append(body(*given)) or taken[-1]
    )

    def read():
        try:
            table = read_table(tmp_path / "a.csv")
        except InputError as error:
            return str(error)
        assert table.values.tolist() == values
        return table.names, table.labels, list(table.lines)

    quickly = read()
    assert any(taken) == (not flaw)
    monkeypatch.setattr(clean_text, "_LEAST_FILE_BYTES", np.inf)
    assert quickly == read()
