"""--where, against Python's own reading of the same conditions, and on files as people save them."""

import operator

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st
from running import shared_file

from dustmpi import Catalog, DustError
from dustmpi.catalog import write_table

SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}


@pytest.fixture(scope="module")
def table():
    rows = np.arange(6)
    columns = {"l": 40.0 + rows, "b": 5.0 + rows, "distance": 300.0 + rows, "Av": 0.1 * rows}
    return Table(
        columns
        | {
            "e_Av": [0.05] * 6,
            "ruwe": MaskedColumn([1.0, 1.4, 2.0, 0, 0.9, 1.2], mask=rows == 3, dtype=np.float32),
            "flags": np.array([0, 8, 1, 200, 2, 0], np.uint8),
            "kind": ["giant", "dwarf", "giant", "a and b", "", "dwarf"],
            "single": [True, False, True, True, False, True],
            "B-V": [0.5, -0.2, 1.0, 0.1, -0.6, 0.0],
        }
    )


def kept(table, where):
    return Catalog.from_table(table, where=where).row.tolist()


def conditions():
    """Pairs of a text and a function of a row, which gives True, False or None for unknown."""

    def comparison(name, sign, number):
        return (
            f"{name} {sign} {number}",
            lambda row: None if np.isnan(row[name]) else SIGNS[sign](row[name], number),
        )

    def negated(part):
        return f"not ({part[0]})", lambda row: None if part[1](row) is None else not part[1](row)

    def joined(first, word, second):
        def judge(row):
            verdicts, deciding = [first[1](row), second[1](row)], word == "or"
            return deciding if deciding in verdicts else None if None in verdicts else not deciding

        return f"({first[0]}) {word} ({second[0]})", judge

    leaves = st.builds(comparison, st.sampled_from("uv"), st.sampled_from(list(SIGNS)), st.integers(-1, 1))
    words = st.sampled_from(["and", "or"])
    return st.recursive(
        leaves, lambda parts: st.builds(negated, parts) | st.builds(joined, parts, words, parts)
    )


@given(conditions())
def test_any_condition_keeps_the_rows_that_meet_it(condition):
    text, judge = condition
    u, v = (each.ravel() for each in np.meshgrid(*[[-1, 0, 1, np.nan]] * 2))
    stars = Table({"l": 40.0 + np.arange(16), "u": u, "v": v})
    stars["b"], stars["distance"], stars["Av"], stars["e_Av"] = 20, 300, 0.1, 0.05
    verdicts = [judge(row) for row in stars]
    catalog = Catalog.from_table(stars, where=f"({text}) or l == 40")
    assert catalog.row.tolist() == [row for row in range(16) if verdicts[row] or row == 0]
    dropped = catalog.provenance["dropped"]
    assert dropped.get("missing a value that --where needs", 0) == verdicts[1:].count(None)
    assert dropped.get("outside --where", 0) == verdicts[1:].count(False)


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "vot", "parquet", "h5"])
@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("ruwe < 1.4", [0, 4, 5]),
        (" RUWE <= 1.4 AND flags<8\n", [0, 4, 5]),
        ("not ruwe < 1.4", [1, 2]),
        ("1 <= flags * 2 < 400", [1, 2, 4]),
        ("kind == 'giant' or kind == “a and b”", [0, 2, 3]),
        ('kind <> "giant"', [1, 3, 5]),
        ("single and abs(`B-V`) > 0.3", [0, 2]),
        ("single == false or `B-V` < −0.5", [1, 4]),
    ],
)
def test_every_format_gives_the_same_rows(table, tmp_path, suffix, where, rows):
    write_table(table, path := tmp_path / f"stars.{suffix}")
    assert Catalog.read(path, where=where).row.tolist() == rows


@pytest.mark.parametrize(
    ("where", "marked", "says"),
    [
        ("ruwe < 1.4 and rwue > 0", "rwue", "Did you mean 'ruwe'"),
        ("ruwe = 1", "=", "=="),
        ("ruwe < 1.4 # and flags < 8", "#", "cannot be read"),
        ("(ruwe < 1.4) & (flags < 8)", "(ruwe < 1.4) & (flags < 8)", "join with and"),
        ("ruwe < 1.4 and flags", "flags", "not a condition"),
        ("kind == 'ï' and ruwe == 'good'", "ruwe", "Leave out the quotes"),
        ("open('made', 'w') > 0", "open('made', 'w')", "not a number or a column"),
        ("l.real < 3", "l.real", "names no column"),
        ("l == 4472832130942575872", "4472832130942575872", "too many digits"),
        ("1 < 2", "1 < 2", "names no column"),
    ],
)
def test_a_mistake_is_pointed_at_and_nothing_is_run(table, tmp_path, monkeypatch, where, marked, says):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DustError, match=says) as caught:
        kept(table, where)
    text, marks = str(caught.value).splitlines()[-2:]
    assert text[marks.index("^") : len(marks)] == marked
    assert not list(tmp_path.iterdir())


@given(st.text("ruwe<>=!1.4 ()[]'`andot-*é", max_size=20))
def test_any_text_is_a_condition_or_a_clear_error(table, text):
    try:
        assert set(kept(table, text)) <= set(range(6))
    except DustError as error:
        assert "--where" in str(error)


@pytest.mark.parametrize("where", ["", "ruwe <", "-" * 1900 + "ruwe < 1", "(" * 300 + "ruwe < 1" + ")" * 300])
def test_what_is_empty_cut_short_or_too_deep_is_refused(table, where):
    with pytest.raises(DustError, match="--where"):
        kept(table, where)


def test_an_accent_matches_however_it_is_composed(table):
    table = table.copy()
    table["kind"] = ["g\u00e9ante", "ge\u0301ante", *["naine"] * 4]
    assert kept(table, "kind == 'g\u00e9ante'") == kept(table, "kind == 'ge\u0301ante'") == [0, 1]


def test_the_shared_cases():
    clean = Catalog.read(shared_file("cases/tables/clean.csv"))
    xp, parts = shared_file("cases/tables/xp_params_2d.h5.gz"), shared_file("cases/tables/parts")
    named = [
        f"{role}{end}=stellar_params_{array}[{index}]"
        for role, index in (("extinction", 3), ("parallax", 4))
        for end, array in (("", "est"), ("_error", "err"))
    ]
    for stars in (
        Catalog.read(xp, extinction_scale=2.8),
        Catalog.read(xp, extinction_scale=2.8, column=named),
        Catalog.read(parts),
        Catalog.read(f"{parts}/*/*.parquet"),
    ):
        for name in "xyz", "extinction", "extinction_error":
            np.testing.assert_allclose(getattr(stars, name), getattr(clean, name), rtol=1e-5, atol=1e-3)
    assert len(Catalog.read(shared_file("cases/tables/ruwe.csv"), where="ruwe < 1.4")) == 9
    assert len(Catalog.read(xp, extinction_scale=2.8, where="quality_flags < 8")) == 9
