"""A known catalogue, renamed, reordered, in other units and among decoys, is never misread."""

import numpy as np
from astropy.table import Column, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from known_stars import (
    AV,
    AV_ERROR,
    COUNT,
    DEC,
    DISTANCE,
    DISTANCE_ERROR,
    MODULUS,
    MODULUS_ERROR,
    NOISE,
    PARALLAX,
    PARALLAX_ERROR,
    RA,
    B,
    L,
    assert_right,
)

from dustmpi import DustError
from dustmpi.catalog import Catalog

LENGTHS = {"pc": 1, "kpc": 1e-3}
ANGLES = {"deg": 1, "rad": np.pi / 180}
DECOYS = {
    "L": 90 * NOISE[0],
    "B": 15 * NOISE[1],
    "b_y": NOISE[2],
    "d": 700 * NOISE[3],
    "DM": 20 * NOISE[0],
    "mu": 9 * NOISE[1],
    "x": NOISE[2],
    "z": NOISE[3],
    "pm_ra": NOISE[0],
    "pm.dec": NOISE[1],
    "ra_error": NOISE[2],
    "Av_prior": NOISE[3],
    "e_B": NOISE[0],
    "parallax_over_error": 30 * NOISE[1],
    "E(B-V)": NOISE[2],
}
# These can be told from the real thing only by another column of the table.
IMPOSTORS = [
    {"L": 90 * NOISE[0], "B": 15 * NOISE[1]},
    {"l": NOISE[0]},
    {"b": NOISE[1]},
    {"dec": NOISE[2]},
    {"l": 300 * NOISE[0], "b": 50 * NOISE[1]},
    {"dist": 800 * NOISE[2]},
    {"distance": 30 * NOISE[3]},
]


@st.composite
def disguises(draw):
    """The known stars under other names, in other units and order, among decoys."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    affix = pick("{}", "{}", "t.{}", "{}_1")
    how_units = pick("stated", "in the name", "unsaid")
    columns = {}

    def add(name, values, unit, factor=1):
        name = affix.format(name) + f" [{unit}]" * (how_units == "in the name")
        columns[name] = Column(values * factor, unit=unit if how_units == "stated" else None)

    def add_measured(name, values, error, unit, factor):
        add(name, values, unit, factor)
        kind = pick("one", "offsets", "limits")
        forms = pick(("e_{}", "E_{}"), ("b_{}", "B_{}"), ("{}_lower", "{}_upper"), ("{}_err_lo", "{}_err_hi"))
        if kind == "one":
            add(pick("e_{}", "{}_err", "sigma_{}").format(name), error, unit, factor)
        else:
            ends = (0.8 * error, 1.2 * error) if kind == "offsets" else (values - error, values + error)
            for form, end in zip(forms, ends, strict=True):
                add(form.format(name), end, unit, factor)

    names = pick(("l", "b"), ("GLON", "GLAT"), ("L", "B"), ("ra", "dec"), ("RA_ICRS", "DE_ICRS"))
    unit = pick(*ANGLES)
    for name, values in zip(names, (L, B) if names[0][0] in "lLG" else (RA, DEC), strict=True):
        add(name, values, unit, ANGLES[unit])
    add_measured(
        *pick(
            *[
                (name, DISTANCE, DISTANCE_ERROR, *unit)
                for name in ("Dist", "r_est")
                for unit in LENGTHS.items()
            ],
            ("Plx", PARALLAX, PARALLAX_ERROR, "mas", 1),
            ("parallax", PARALLAX, PARALLAX_ERROR, "arcsec", 1e-3),
            *[(name, MODULUS, np.full(COUNT, MODULUS_ERROR), "mag", 1) for name in ("distmod", "Dist", "DM")],
        )
    )
    add_measured(pick("Av", "A0", "extinction"), AV, AV_ERROR, *pick(("mag", 1), ("mag", 1), ("mmag", 1000)))
    decoys = {name: DECOYS[name] for name in draw(st.lists(st.sampled_from(list(DECOYS)), max_size=4))}
    if names[0] == "L":  # nothing could tell these from their like
        decoys = {name: values for name, values in decoys.items() if name not in names}
    elif affix == "{}" and names[0] != "l" and not any(name.startswith("DM") for name in columns):
        decoys |= pick({}, *IMPOSTORS)
    else:
        decoys |= pick({}, IMPOSTORS[0])
    columns = decoys | columns
    return Table({name: columns[name] for name in draw(st.permutations(list(columns)))})


def test_a_disguised_catalogue_is_never_misread():
    outcomes = []

    @settings(max_examples=300)
    @given(table=disguises())
    def read(table):
        try:
            catalog = Catalog.from_table(table)
        except DustError as stop:
            assert "--column" in str(stop)
            outcomes.append("stopped")
        else:
            assert_right(catalog)
            outcomes.append("read")

    read()
    assert min(outcomes.count("read"), outcomes.count("stopped")) > len(outcomes) / 10
