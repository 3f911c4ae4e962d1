"""Text tables give the clean file's values in any dialect, or a message."""

import bz2
import gzip
import lzma
import random
from datetime import datetime

import numpy as np
import openpyxl
import pytest

from distflex._errors import InputError
from distflex._files import InputFiles, open_array, read_text
from distflex._files.tables import bulk
from distflex._files.tables import table as tables
from distflex._files.text import decode
from tests.files.conftest import read_labels

NAN = float("nan")
ENCODINGS = [
    "utf-8",
    "utf-8-sig",
    "cp1252",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-be",
]


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def load(path, name=""):
    with open_array(path.name + name, path.parent) as source:
        return source.read()


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_line_ends(encoding, save):
    assert read_text(save("a = 'é€'\r\nb\rc\n".encode(encoding))) == "a = 'é€'\nb\nc\n"


def test_stray_byte_in_utf8(save):
    assert read_text(save("Québec Côte ".encode() + b"\xe9")) == "Québec Côte é"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5\n\n2\n", [1.5, 2]),
        ("NA\n2\n#N/A\n", [NAN, 2, NAN]),
        ('ch4\n""\n2\n', [NAN, 2]),
        ("ch4\n1,5\n2,25\n", [1.5, 2.25]),
        ("1,5\n2\n", [1.5, 2]),
        ("ch4 (ppb)\n1.0D+00\n−2 # low\n0.1-100\n", [1, -2, 1e-101]),
        ("ch4\nppb\n1\n2\n", [1, 2]),
        (",0\n0,1.5\n1,2.5\n", [1.5, 2.5]),
        (',ch4\n0,"1,883.5"\n1,"1,900"\n', [1883.5, 1900]),
        ('"ch4"\n"1" 1.5\n"2" 2.5\n', [1.5, 2.5]),
        ("time,ch4\nJan,\nFeb,2\nMar,3\n", [NAN, 2, 3]),
        ("time,ch4\nJan,2\nFeb,\nMar,\nApr,\n", [2, NAN, NAN, NAN]),
        ("time ch4\n2014-07-01 00:00 1.5\n2014-07-01 01:00 2\n", [1.5, 2]),
        ("site;ch4\na;1.883,5\nb;1 900,5\n", [1883.5, 1900.5]),
        ("Jan,\nFeb,2\nMar,3\n", [NAN, 2, 3]),
        ("site,x\nzone,NA\nb,1\nc,2\n", [NAN, 1, 2]),
        ("time,ch4\n,-\nJan,2\n", [2]),
        ("Title,,\n1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("# two words\n1 2\n3 4\n", [[1, 2], [3, 4]]),
        ("1,5 2,5\n3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("1,2,3\n4,,6\n", [[1, 2, 3], [4, NAN, 6]]),
        ("ch4\n１８．５\n2\n", [18.5, 2]),
        ("date time ch4 (ppb)\n2014-07-01 00:00 1.5\n2014-07-01 01:00 2\n", [1.5, 2]),
        ("sep=,\n1,2\n3,4\n", [[1, 2], [3, 4]]),
    ],
)
def test_arrays(text, expected, save):
    np.testing.assert_array_equal(load(save(text)), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("1,5\n2,5\n", "", "ambiguous"),
        ("a\tb\n1,234\t1.5\n", ":a", "ambiguous"),
        ("a;b\n1.234;1,5\n", ":a", "ambiguous"),
        ("time,ch4\nJan,1883,5\nFeb,1884,5\n", "", "2 names in line 1 but 3 cells"),
        ("a,b\n1,2\n3,4\n5", ":a", "line 4"),
        ("a,b\n1,2\n3,4,5\n6,7\n", ":a", "line 3"),
        ("ch4\n1.2.x\n2\n3\n", "", "line 2.*not a number"),
        ("ch4\noops\n2\n3\n", "", "line 2.*not a number"),
        ("a,b\n1,oops\n2,3\n4,5\n", ":b", "line 2.*not a number"),
        ("1,oops\n2,3.5\n4,5\n", "", "line 1.*not a number"),
        ("a\n1\n1_0\n", "", "not a number"),
        ('a,b\n1,"x\n2,y\n', ":a", "quote"),
        ("lat,Latitude (deg)\n1,2\n", ":LAT", "2 columns"),
        ("lat,lon\n1,2\n", "", "several numeric"),
        ("lat,lon\n1,2\n", ":lot", "did you mean"),
        ("1 2\n3\n4\n", "", "line 1.*not a number"),
        ("matrix\n100 200\n300 400\n", "", "ambiguous"),
        ("time,ch4\nJan,1\nFeb,2\nTotal,3\n", "", "summary row"),
        ("lat,lon\n", ":lat", "no rows"),
        ("1 2\n", ":lat", "no header"),
    ],
)
def test_refusals(text, name, message, save):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        load(save(text), name)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("region\n01\nNA\n1.0\n", ["01", "NA", "1.0"]),
        ("a\nb\nc\n", ["a", "b", "c"]),
        ("province\nb\nc\n", ["b", "c"]),
        (
            "My regions, 2020\n\nregion\nNorth America\nSouth America\n",
            ["North America", "South America"],
        ),
        ("region\nZone 1\nZone 2\n", ["Zone 1", "Zone 2"]),
        ("region name\nNorth America\nSouth America\n", ["North America", "South America"]),
        ('region\n"Korea, South"\n"a ""b"""\n', ["Korea, South", 'a "b"']),
        ("lat;lon;who\n1,5;2;NA\n3;4;\n5;6;07\n", ["NA", "", "07"]),
        ("lat,lon,who\n1,2,a\n3,4,7\n5,6,8\n", ["a", "7", "8"]),
        (",region\n0,a\n1,b\n", ["a", "b"]),
        ("Region,remark\na,new\n01,new\n", ["a", "01"]),
        ("a,b,c\n", ["a", "b", "c"]),
    ],
)
def test_labels(text, expected, save, tmp_path):
    assert read_labels(save(text).name, tmp_path, len(expected)) == expected


@pytest.mark.parametrize(("text", "found"), [("region\na\nb\n", 2), ("a\nb\na\nb\n", 4)])
def test_a_wrong_count_does_not_move_the_header(text, found, save, tmp_path):
    assert len(read_labels(save(text).name, tmp_path, 3)) == found


def random_table(rng, count=None):
    """The bytes of a table in a random dialect, and its columns."""
    count = count or rng.randint(1, 9)
    delimiter = rng.choice([",", ", ", ";", "\t", " ", "   "])
    spaced = not delimiter.strip(" ")
    comma = "," not in delimiter and rng.random() < 0.4
    quote_all, trailing = rng.random() < 0.2, rng.random() < 0.2
    style = rng.choice(["{:.2f}", "{:.4f}", "{:.6E}", "{:+.2f}"])
    columns = {
        name: [rng.randint(-9000, 9000) / 100 for _ in range(count)] for name in ("lat", "lon", "v")
    }
    columns["v"] = [NAN if rng.random() < 0.3 else value for value in columns["v"]]
    columns["region"] = rng.choices(["01", "NA", "Côte Nord", "a,b", "west"], k=count)
    spellings = {"lat": ["lat", "Latitude", "LAT (deg)"], "lon": ["lon", "LONG", "lng [°]"]}
    order = rng.sample(list(columns), 4)

    def cell(value):
        if isinstance(value, float):
            if np.isnan(value):
                return rng.choice(["NaN", "NA", "#N/A"] + [""] * (not spaced))
            value = style.format(value).replace("E", rng.choice("eED"))
            value = value.replace(".", ",") if comma else value
        needs_quotes = delimiter[0] in value
        return f'"{value}"' if quote_all or needs_quotes else value

    rows = [[cell(rng.choice(spellings.get(name, [name]))) for name in order]]
    rows += [[cell(columns[name][i]) for name in order] for i in range(count)]
    if not spaced and rng.random() < 0.2:
        rows = [[str(i - 1) if i else "", *row] for i, row in enumerate(rows)]
    lines = [delimiter.join(row) + delimiter * trailing for row in rows]
    for extra in ("", "# a note, with; marks", delimiter * 3):
        if rng.random() < 0.3:
            lines.insert(rng.randint(0, len(lines)), extra)
    if rng.random() < 0.4:
        title = rng.choice(["Cells", "Grid cells of July 2014", "Cells, north; final", "Table 1"])
        lines.insert(0, title)
    if delimiter == ";" and rng.random() < 0.3:
        lines.insert(0, "sep=;")
    return rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(rng.choice(ENCODINGS)), columns


def test_random_dialects_give_the_clean_values(save):
    for seed in range(1000):
        data, columns = random_table(random.Random(seed))
        table = tables.Table(save(data))
        assert len(table.names) == 4 and table.rows == len(columns["v"]), seed
        assert table.labels("Region") == columns.pop("region"), seed
        for name, values in columns.items():
            assert np.array_equal(table.numbers(name), values, equal_nan=True), seed


def test_random_damage_gives_a_result_or_an_input_error(save, tmp_path):
    outcomes = set()
    for seed in range(600):
        rng = random.Random(seed)
        data = bytearray(random_table(rng)[0])
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.randint(0, 9)] = [rng.choice([*b'",;\n #', rng.randrange(256)])]
        path = save(bytes(data))
        for action in (
            lambda path: tables.Table(path).numbers("lat"),
            lambda path: read_labels(path.name, tmp_path, 5),
            load,
        ):
            try:
                action(path)
                outcomes.add("read")
            except InputError as error:
                # Only the decoder may fail underneath: anything else is a bug in the reader.
                assert error.__cause__ is None or isinstance(error.__cause__, UnicodeError), seed
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_tables(module, save):
    assert load(save(module.compress(b"site,ch4\na,1.5\nb,2\n"))).tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "sizes", "expected"),
    [
        ("0,1,2\n1.5,2.0,3.0\n", (), [[1.5, 2, 3]]),
        ("0,1,2\n1.5,2.0,3.0\n", (2,), [[0, 1, 2], [1.5, 2, 3]]),
        ("0,1,2\n3,4,5\n", (), [[0, 1, 2], [3, 4, 5]]),
        ("0,1,2\n3,4,5\n", (1,), [[3, 4, 5]]),
        ("0\n1.5\n2.5\n", (3,), [0, 1.5, 2.5]),
        ("0\n1.5\n2.5\n", (2,), [1.5, 2.5]),
        ('"","V1","V2"\n"1",1.5,2\n"2",3,4\n', (), [[1.5, 2], [3, 4]]),
        ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4\n', (), [[1.5, 2], [3, 4]]),
    ],
)
def test_numbered_columns(text, sizes, expected, save, tmp_path):
    with open_array(save(text).name, tmp_path, sizes=sizes) as source:
        assert source.read().tolist() == expected


@pytest.mark.parametrize("title", ["", "Report;;;\n", "Place;Values;;\n"])
def test_the_last_comment_names_the_columns(title, save):
    table = tables.Table(save(f"# a note\n{title}#Site;ch4（ppb）;Bias;\na;1.5;2;\nb;2.5;3;\n"))
    assert (table.numbers("ch4").tolist(), table.units("ch4"), table.width) == (
        [1.5, 2.5],
        "ppb",
        3,
    )


def test_a_file_cut_inside_its_last_number(save):
    text = "site,ch4\n" + "a,1883.5\n" * 5
    assert load(save(text[:-3]))[-1] == 1883
    with pytest.raises(InputError, match=r"line 6.*cut short"):
        load(save(text[:-4]))


def test_spreadsheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Measured at the tower"])
    sheets = {
        "obs": [[], [None, "time", "ch4 (ppb)"], [None, datetime(2020, 1, 2, 3), 1883.125]],
        "sd": [[], ["sigma"], [0.1 + 0.25], [None], [3]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    with InputFiles().array(f"{path}:ch4") as source:
        assert (source.read().tolist(), source.units) == ([1883.125], "ppb")
        assert source.along(0)[0].texts() == ["2020-01-02 03:00:00"]
    for name in (":sigma", ":sd", ":sd!sigma"):
        np.testing.assert_array_equal(load(path, name), [0.35, NAN, 3])
    with pytest.raises(InputError, match="2 sheets"):
        load(path)


def outcome(path):
    try:
        table = tables.Table(path)
        found = [table.names, table.rows, table.labels("region"), table.labels("lon")]
        return found + [table.numbers(name).tobytes() for name in ("lat", "v")]
    except InputError as error:
        return str(error)


@pytest.mark.slow
def test_pandas_parses_a_long_table_as_its_rows_would_be_split(save, monkeypatch):
    """Even with one damaged line in the middle, which the two ends do not show."""
    by_pandas, parse = [], bulk.parse
    monkeypatch.setattr(tables, "parse", lambda *a: by_pandas.append(parse(*a)) or by_pandas[-1])
    monkeypatch.setattr(bulk, "_END", 400)
    for seed in range(120):
        rng = random.Random(seed)
        lines = decode(random_table(rng, 100)[0]).split("\n")
        at, cut = rng.randrange(40, 70), rng.randrange(20)
        if seed % 2:
            lines[at] = lines[at][:cut] + rng.choice(["", ",", ";", " 1", "#", "x", lines[at]])
        path, found = save("\n".join(lines)), []
        for length in (0, 10**9):
            monkeypatch.setattr(bulk, "LONG", length)
            found.append(outcome(path))
        assert found[0] == found[1], seed
    assert sum(columns is not None for columns in by_pandas) > 60
