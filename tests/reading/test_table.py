import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.reading import delimited
from thmm_torch.reading import table as table_module
from thmm_torch.reading.table import ReadOptions, read_chunks, read_table
from thmm_torch.reading.writing import atomic_write, write_table

PLAIN = "ID,step,time\n007,1.5,2017-08-10 00:30:00\nZoé,NA,2017-08-11\n007,0.25,2017-08-13 12:00:00\n"
TIMES = np.array(["2017-08-10T00:30", "2017-08-11", "2017-08-13T12:00"], dtype="datetime64[ns]")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, options)

    return write_and_read


def assert_plain(table):
    assert table.text("ID").tolist() == ["007", "Zoé", "007"]
    np.testing.assert_array_equal(table.numbers("step"), [1.5, np.nan, 0.25])
    np.testing.assert_array_equal(table.times("time"), TIMES)


SAVED_AS = {
    **{name: PLAIN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")},
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "quickest bzip2": bz2.compress(PLAIN.encode(), 1),
    "xz": lzma.compress(PLAIN.encode()),
    "accents apart": PLAIN.replace("é", "e\N{COMBINING ACUTE ACCENT}"),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "title": "Narwhal, Tremblay Sound, summer, 2017\n\nExported,2020-01-01,\n" + PLAIN,
    "empty rows": "\n" + PLAIN.replace("\nZ", "\n,,\n  \nZ") + ",,\n\n",
    "spaces": PLAIN.replace(",", " , ").replace("step", "Step"),
    "last column empty": PLAIN.replace("\n", ",\n"),
    "R write.csv": "".join(f'"{n or ""}",{line}\n' for n, line in enumerate(PLAIN.splitlines())),
    "R write.table": '"ID" "step" "time"\n"1" "007" 1.5 "2017-08-10 00:30"\n"2" "Zoé" NA "2017-08-11"\n'
    '"3" "007" 0.25 "2017-08-13 12:00"\n',
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_alike_however_it_was_saved(read, form):
    assert_plain(read(SAVED_AS[form]))


def test_excel_parquet_and_zip(tmp_path):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"ID": ["007", "Zoé", "007"], "step": [1.5, np.nan, 0.25], "time": TIMES})
    frame.to_excel(tmp_path / "one.xlsx", index=False, startrow=2, startcol=1)
    frame.set_index("time").to_parquet(tmp_path / "one.parquet")
    with zipfile.ZipFile(tmp_path / "one.zip", "w") as archive:
        archive.writestr("data.csv", PLAIN)
        archive.writestr("__MACOSX/._data.csv", "\0")
        archive.writestr("readme.txt", "About the data")
    for name in ("one.xlsx", "one.parquet", "one.zip"):
        assert_plain(read_table(tmp_path / name))

    with pd.ExcelWriter(tmp_path / "notes.xlsx") as book:
        pd.DataFrame({"Read me": ["Steps are in km."]}).to_excel(book, sheet_name="about", index=False)
        frame.to_excel(book, sheet_name="data")
    assert_plain(read_table(tmp_path / "notes.xlsx"))

    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame.head(1).to_excel(book, sheet_name="draft")
        frame.to_excel(book, sheet_name="final")
    with pytest.raises(InputError, match=r"draft, final.*read\.sheet"):
        read_table(tmp_path / "two.xlsx")
    assert_plain(read_table(tmp_path / "two.xlsx", {"sheet": "final"}))


@pytest.mark.parametrize(
    ("spelling", "options"),
    [
        ("2024-01-31T13:30:00Z", {"timezone": "Asia/Tokyo"}),
        ("2024-01-31 08:30:00-05:00", {}),
        ("2024-01-31 08:30", {"timezone": "America/Iqaluit"}),
        ("2024-01-31 13:30:00 UTC", {"timezone": "Asia/Tokyo"}),
        ("31/01/2024 13:30", {}),
        ("1/31/2024 1:30:00 PM", {}),
        ("1/31/24 13:30", {}),
        ("31.01.24 13:30", {"dayfirst": True}),
        ("2024/1/31 13:30", {}),
        ("13:30:00 31-Jan-2024", {}),
        ("January 31, 2024 1:30 pm", {}),
        ("20240131133000", {}),
        ("45322.5625", {"time_format": "excel"}),
        ("1706707800", {"time_format": "unix", "timezone": "Asia/Tokyo"}),
        ("2024 031 13h30", {"time_format": "%Y %j %Hh%M"}),
    ],
)
def test_spellings_of_one_time(spelling, options):
    times = read_table(pd.DataFrame({"time": [spelling, None]}), options).times("time")
    np.testing.assert_array_equal(times, np.array(["2024-01-31T13:30", "NaT"], dtype="datetime64[ns]"))


def test_only_times_without_an_offset_take_the_time_zone():
    frame = pd.DataFrame({"time": ["2024-01-31 12:00+01:00", "2024-01-31 06:00"]})
    assert set(read_table(frame, {"timezone": "America/Iqaluit"}).times("time")) == {
        np.datetime64("2024-01-31T11", "ns")
    }


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2024", "03/02/2024"], {}, r"read\.dayfirst"),
        (["17/08/10", "17/08/11"], {}, r"read\.time_format"),
        (["13/02/2024", "02/13/2024"], {}, "row 3.*month first"),
        (["2024-02-30", "2024-02-01"], {}, "row 2: '2024-02-30' is not a date"),
        (["2024-02-01", "now"], {}, "row 3: 'now'"),
        (["2024-02-01 10:00 EST"], {}, "is not a date"),
        (["2024-11-03 01:30"], {"timezone": "America/New_York"}, "clocks change"),
        (["45322.5"], {}, "excel, unix"),
        (["1e300"], {"time_format": "unix"}, "between the years"),
    ],
)
def test_doubtful_times_are_refused(read, cells, options, message):
    with pytest.raises(InputError, match=message):
        read("time,a\n" + "".join(f"{cell},1\n" for cell in cells), **options).times("time")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nID,step\na,1\n\na,oops\na,?\n", r"data\.csv, column 'step', row 6: 'oops' is not a number \(and 1"),
        ("ID,step\na,1\na,inf\n", "row 3: 'inf' is infinite"),
        ("ID,step\na,1_0\n", "not a number"),
        ('ID,step\na,"1,234"\n', r"read\.decimal"),
        ("ID,step,x\na,1,2\na,1\na,1,2\n", "row 3: it has 2 cell"),
        ("ID,step,x\na,1,2\na,1,5,2\na,1,2\n", "row 3: it has 4 cell"),
        ("step\n1,5\n2,5\n", "row 2: it has 2 cell"),
        ("1,5\n2,5\n", "no row of column names"),
        ('ID,step,note\na,1,"big\na,2,\na,3,\n', "line 2.*quotation mark"),
        ("ID,step\na,1\nTotal,1\n", "summary"),
        ("ID,step,step\na,1,2\n", "different names"),
        ("ID,stpe\na,1\n", "Did you mean 'stpe'"),
        ("ID,step\n", "no rows"),
        ("ID,step\nZoé,1\n".encode() + "Zoé,2\n".encode("cp1252"), r"read\.encoding"),
        ("", "is empty"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "cannot be read"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "encoding|not a table"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers("step")


def test_bad_options_paths_and_extras(read, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'dayfirst'"):
        read(PLAIN, day_first=True)
    with pytest.raises(InputError, match=r"read\.timezone"):
        read(PLAIN, timezone="Mars/Olympus")
    with pytest.raises(InputError, match=r"Did you mean 'data\.csv'"):
        read_table(tmp_path / "dta.csv")
    with pytest.raises(InputError, match=r'pip install "\.\[geo\]"'):
        require("thmm_torch.no_such_module", "geo")


def test_text_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(table_module, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 1000))


def test_labels_and_types_lose_nothing(read):
    table = read("a,b,c,d,e\n1,1.1,007,-9999,None\n1.0,1.10,7,2.5,loud\n", missing=[-9999])
    assert [table.text(c).tolist() for c in "abce"] == [["1", "1"], ["1.1", "1.10"], ["007", "7"], ["None", "loud"]]
    assert table.frame.iloc[1].tolist() == [1, "1.10", "7", 2.5, "loud"]
    np.testing.assert_array_equal(table.numbers("d"), [np.nan, 2.5])


def test_thousands_separators_are_read_where_they_cannot_be_a_decimal_mark(read):
    table = read("a;b;c\n1\N{NO-BREAK SPACE}234,5;1.234,5;1,234.5\n1 000;1.000.000;12\n")
    assert [table.numbers(c).tolist() for c in "abc"] == [[1234.5, 1000], [1234.5, 1e6], [1234.5, 12]]


def test_numbers_with_strays_or_units_are_not_taken_for_a_factor(read):
    table = read("stray,unit,level\n1,1.5 km,1a\n2,2.5 km,1b\nx,3.5 km,2a\n")
    assert [table.is_numeric(c) for c in table.columns] == [True, True, False]


def test_an_empty_row_among_bare_measurements_is_a_missing_observation(read):
    np.testing.assert_array_equal(read("step,angle\n1.5,0.1\n,\n2.5,0.2\n,\n").numbers("step"), [1.5, np.nan, 2.5])


def test_a_dataframe_is_left_alone_and_errors_name_its_index():
    frame = pd.DataFrame({"ID": [1, 1.0, "1"], "step": [1, "x", 3]}, index=["p", "q", "q"])
    before = frame.copy()
    table = read_table(frame)
    assert table.text("id").tolist() == ["1"] * 3
    with pytest.raises(InputError, match="index q: 'x'"):
        table.numbers("step")
    table.frame.loc[0, "step"] = 9
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_bulk_reading_keeps_every_cell_and_row_number(tmp_path, monkeypatch, newline):
    monkeypatch.setattr(delimited, "BULK_CHARACTERS", 3000)
    monkeypatch.setattr(table_module, "CHUNK_ROWS", 1000)
    lines = [f'{n},"a, b",{n}.5' for n in range(2, 9000)]
    lines[1000], lines[4000], lines[7000] = ",,", '4002,"two\nlines",4002.5', ""
    path = tmp_path / "long.csv"
    path.write_text(newline.join(["row,note,value", *lines, "9000,x,oops", ""]), newline="")
    *parts, last = read_chunks(path, ReadOptions(), lambda _: {"value": True, "row": False})
    rows = np.concatenate([part.numbers("row") for part in (*parts, last)])
    np.testing.assert_array_equal(rows, np.setdiff1d(np.arange(2, 9001), [1002, 7002]))
    assert len(parts) > 2
    assert all((part.numbers("value") == part.numbers("row") + 0.5).all() for part in parts)
    with pytest.raises(InputError, match="row 9000: 'oops'"):
        last.numbers("value")
    lines[500] = "502,short"
    path.write_text(newline.join(["row,note,value", *lines]), newline="")
    with pytest.raises(InputError, match="row 502: it has 2 cell"):
        read_table(path)


LABELS = st.text("=+-@'\",;x0é", min_size=1, max_size=5).map(lambda text: text + "z")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(LABELS, st.floats(allow_infinity=False)), min_size=1, max_size=6))
def test_what_is_written_reads_back_and_runs_no_formula(tmp_path_factory, rows):
    frame = pd.DataFrame(rows, columns=["=label", "value"])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_table(frame, path)
    table = read_table(path)
    assert table.text("=label").tolist() == frame["=label"].tolist()
    np.testing.assert_array_equal(table.numbers("value"), frame["value"])
    assert not any(cell[0] in "=+-@" for cell in pd.read_csv(path, header=None)[0])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(RuntimeError), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]
