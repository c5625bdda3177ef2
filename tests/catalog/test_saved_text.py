"""A text table as people save it gives the same stars as a clean one, or a message with the cause."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dustmpi import DustError
from dustmpi.catalog import Catalog, read_table

HEADER = "name,l,b,distance,distance_error,extinction,extinction_error\n"
ROWS = [
    "Méropé,69.5,10.25,619.5,9.5,0.07,0.075\n",
    "B,270.25,-9.0625,1170,18,1.234,0.125\n",
    "C,355.125,-0.5,2345.75,120.25,-0.05,0.2\n",
]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
RULE = "+------+---+\n"


def between_rows(line):
    return HEADER + ROWS[0] + line + ROWS[1] + ROWS[2]


def barred(lines):
    return "".join(f"| {line.replace(',', ' | ')} |\n" for line in lines.splitlines())


FORMS = {
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "commented header": "# stars of a survey\n# " + CLEAN.replace(",", " ").replace("\nB ", '\n"NGC 7" '),
    "topcat text": RULE + barred(HEADER) + RULE + barred(BODY) + RULE,
    "ipac with no types": "|   l   |   b   |distance|distance_error|extinction|extinction_error|\n"
    + "".join(" {1:7} {2:7} {3:8} {4:14} {5:10} {6:16}\n".format(*row.strip().split(",")) for row in ROWS),
    "padded cells": CLEAN.replace(",", " ,  "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted delimiter and line break": CLEAN.replace("\nB,", '\n"NGC 7, its\ncore",'),
    "zero byte in a name": CLEAN.replace("\nB,", "\nB\0,"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "decimal commas between spaces": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1170", "1.170").replace("2345", "2.345"),
    "thousands spaces": EUROPEAN.replace("1170", "1\u00a0170").replace("2345", "2 345"),
    "thousands commas": CLEAN.replace("1170", '"1,170"').replace("2345.75", '"2,345.75"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("69.5", "６９．５"),
    "fortran exponent": CLEAN.replace("1170", "1.17D+03"),
    "titles": "Table 1: stars within 3 kpc, 2021\nExported,2024,5\n\n" + CLEAN,
    "very long title": "-" * 90_000 + "x\n" + CLEAN,
    "padded title": "My stars,,,,,,\n,,,,,,\n" + CLEAN,
    "group names": "Star,Position,,,,Dust,\n" + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "unit row": HEADER + ",deg,deg,pc,pc,mag,mag\n" + BODY,
    "empty unit row": HEADER + ",-,-,-,-,-,-\n" + BODY,
    "names as words": HEADER.title().replace("_", " ") + BODY,
    "blank line": between_rows("  \n"),
    "blank row": between_rows(",,,,,,\n"),
    "commented-out row": between_rows("#D,1,2,300,4,0.5,0.1\n"),
    "joined files": between_rows("\ufeff" + HEADER),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters on rows only": HEADER + BODY.replace("\n", ",\n"),
    "footer": CLEAN + "\nSource: a survey of 2021\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "totals": CLEAN + "Total,300,0.6875,4135.25,147.75,1.254,0.4\n",
    "longitudes from -180": CLEAN.replace("270.25", "-89.75").replace("355.125", "-4.875"),
    "sexagesimal": CLEAN.replace("69.5,10.25", "69:30:00,+10d15m00s").replace("-0.5,", "-00 30 00,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(form, saved, assert_stars):
    catalog = Catalog.read(saved(FORMS[form]))
    assert_stars(catalog)
    assert catalog.row.tolist() == [0, 1, 2]
    assert catalog.provenance["rows"] == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman"])
@pytest.mark.parametrize("text", [CLEAN, EUROPEAN, CLEAN.replace("name,", "étoile,")])
def test_encoding(encoding, text, saved, assert_stars):
    assert_stars(Catalog.read(saved(text, encoding=encoding)))


@pytest.mark.parametrize(
    "cell", ["", "   ", "NaN", "--", "n/a", "#DIV/0!", "inf", "-99.9", "-9999", "9999", "1e20"]
)
@pytest.mark.parametrize("place", range(1, 7))
def test_missing_value_drops_its_row(cell, place, saved, assert_stars):
    cells = ["D", "20", "5", "700", "10", "0.5", "0.1"]
    cells[place] = cell
    catalog = Catalog.read(saved(between_rows(",".join(cells) + "\n")))
    assert_stars(catalog)
    assert catalog.row.tolist() == [0, 2, 3]
    assert sum(catalog.provenance["dropped"].values()) == 1


def test_nines_that_can_be_real_are_kept(saved):
    catalog = Catalog.read(saved(CLEAN + "D,-99.9,5,999.9,9.9,9.99,0.999\nE,-20,5,99.9,1,0.5,0.1\n"))
    assert len(catalog) == 5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("<!DOCTYPE html><html>Error 503</html>", "failed download"),
        ("| l | b |\n 355.125 2\n", "line 2 has a cell that runs under a bar"),
        (HEADER, "it has no rows"),
        ("Some words\nand no table\n", "no rows of numbers"),
        (BODY, "No header has a name for each of a row's 7 cells"),
        (CLEAN.replace("1170", "about 1170"), "row 2 of 'distance' holds 'about 1170'"),
        (between_rows("NGC 7, core,1,2,300,4,0.5,0.1\n"), "line 3 has 8 cells"),
        (between_rows("D,1,2,300,0.5,0.1\n").replace(",", " "), "line 3 has 6 cells"),
        (CLEAN.replace("0.075", '0.075,"a').replace("_error\n", "_error,note\n"), "quote is left open"),
        ("l;b;distance;extinction;extinction_error\n1;2;1,234;1;1\n", "decimals or thousands"),
    ],
)
def test_refusal_names_the_cause(text, cause, saved):
    with pytest.raises(DustError, match=f"stars.csv: .*{cause}"):
        Catalog.read(saved(text))


def test_short_row_is_reported(saved, caplog):
    catalog = Catalog.read(saved(CLEAN + "D,20,5,70"))
    assert catalog.provenance["dropped"] == {"missing extinction": 1}
    assert "lack cells" in caplog.text
    assert "line 5" in caplog.text


@pytest.mark.parametrize("name", ["10°20'", "λ Ori", "0.5±0.1", "µas", "Écrit – Zoë", "coding: latin-1 é"])
def test_a_few_symbols_do_not_mislead(name, saved):
    """Each line has its own encoding, as when two files are joined."""
    row, legacy = f"{name},1,2\n", name.encode("cp1252", "replace")
    table = read_table(saved(f"name,x,y\n{row}".encode() + legacy + b",3,4\n"))
    assert table["name"].tolist() == [name, legacy.decode("cp1252")]


def test_whole_table_keeps_names_and_identifiers(saved):
    text = "name;id;code;size;size\nÅ 1;5929246508730155392;007;1,5;1\n=B;;12;;2\n"
    table = read_table(saved(text, encoding="cp1252"))
    assert {name: table[name].tolist() for name in table.colnames} == {
        "name": ["Å 1", "=B"],
        "id": [5929246508730155392, None],
        "code": ["007", "12"],
        "size": [1.5, None],
        "size#2": [1, 2],
    }


@given(
    rows=st.lists(
        st.tuples(*(st.floats(*ends) for ends in [(0, 360), (-90, 90), (20, 9000), (-1, 9), (1e-3, 1)])),
        min_size=1,
        max_size=5,
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    padding=st.sampled_from(["", "  "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, marks, padding, encoding):
    delimiter, decimal = marks
    lines = [["l", "b", "distance", "extinction", "extinction_error"]]
    lines += [[repr(value).replace(".", decimal) for value in row] for row in rows]
    path = tmp_path_factory.mktemp("any") / "stars.txt"
    path.write_text("".join((padding + delimiter).join(line) + "\n" for line in lines), encoding=encoding)
    catalog = Catalog.read(path)
    np.testing.assert_allclose(catalog.distance, [row[2] for row in rows], rtol=1e-14)
    assert catalog.extinction.tolist() == [row[3] for row in rows]
