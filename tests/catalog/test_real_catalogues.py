"""Published catalogues, against the counts that come with them."""

import numpy as np
import pytest
from running import shared_file

from dustmpi import DustError
from dustmpi.catalog import Catalog, read_positions, read_table


def read(name, **options):
    return Catalog.read(shared_file(f"data/{name}"), min_parallax_snr=0, **options)


@pytest.mark.parametrize(
    ("name", "usable", "band"),
    [
        ("kepler_miglio2021.fit", 3314, "V"),
        ("kepler_giants.csv", 3267, None),
        ("clusters_dias2021.csv", 1741, "V"),
        ("gaia_dr3_cluster_members.csv.gz", 49_421, "A0"),
        ("gaia_dr2_ophiuchus.vot", 780, "G"),
        ("gaia_dr3_sample.fits", 323, "A0"),
        ("gaia_dr2_no_prolog.vot", 4, "G"),
    ],
)
def test_usable_rows(name, usable, band):
    catalog = read(name)
    assert (len(catalog), catalog.provenance["band"]) == (usable, band)


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "vot", "fits"])
def test_one_query_in_four_formats(suffix):
    catalog = read(f"gaia_dr3_one_star.{suffix}")
    assert [*catalog.distance, *catalog.extinction] == pytest.approx([3140.846, 0.954], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("starhorse_ngc1605.fits", "--column distance=dist50:kpc"),
        ("gaia_dr2_nothing_usable.fits", "none of the 8 rows is usable: 1 missing parallax"),
        ("cds_morton2016", "no sky positions"),
        ("vizier_layout.tsv", "no extinction column"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(DustError, match=cause):
        read(name)


@pytest.mark.parametrize(
    ("name", "usable", "columns"),
    [
        (
            "kepler_miglio2021.fit",
            3314,
            "ra=RAdeg dec=DEdeg distance=Dist:kpc distance_lower=b_Dist distance_upper=b_dist_lc "
            "extinction=Av extinction_lower=b_Av extinction_upper=b_av_lc",
        ),
        (
            "starhorse_ngc1605.fits",
            7438,
            "l=l b=b distance=dist50:kpc distance_lower=dist16 distance_upper=dist84 "
            "extinction=av50 extinction_lower=av16 extinction_upper=av84",
        ),
        (
            "clusters_dias2021.csv",
            1741,
            "ra=RA_ICRS dec=DE_ICRS distance=Dist:pc distance_error=e_Dist "
            "extinction=Av extinction_error=e_Av",
        ),
    ],
)
def test_explicit_columns_give_what_is_recognised(name, usable, columns):
    explicit = read(name, column=columns.split())
    recognised = read(name, column=[flag for flag in columns.split() if "dist50" in flag])
    assert len(explicit) == usable
    assert 0.01 < np.median(explicit.distance_error / explicit.distance) < 0.3
    for field in ("xyz", "distance_error", "extinction", "extinction_error"):
        np.testing.assert_array_equal(getattr(explicit, field), getattr(recognised, field))


def test_poor_parallaxes_do_not_contradict_a_distance():
    """Among these faint stars, distance_gspphot is typically half of what the parallax implies."""
    table = read_table(shared_file("data/gaia_dr3_sample.fits"))
    table["dist"] = table["distance_gspphot"].value
    catalog = Catalog.from_table(
        table["l", "b", "dist", "parallax", "parallax_error", "azero_gspphot"], extinction_error=0.1
    )
    assert (len(catalog), catalog.provenance["columns"]["distance"]) == (323, "dist")


def test_the_papers_cuts_give_the_kepler_giants():
    cut = read("kepler_miglio2021.fit", max_distance_error=0.1, distance_range=(0, 3000), drop_negative=True)
    giants = read("kepler_giants.csv")
    np.testing.assert_allclose(cut.xyz, giants.xyz, atol=0.01)
    np.testing.assert_allclose(cut.extinction_error, giants.extinction_error, atol=1e-5)


def test_sexagesimal_positions_agree_with_the_galactic_ones():
    path = shared_file("data/vizier_layout.tsv")
    galactic, equatorial = (
        read_positions(path, {"distance": "HR:pc"} | sky) for sky in ({}, {"ra": "RAJ2000"})
    )
    np.testing.assert_allclose(
        *(xyz / read_table(path)["HR"][:, None] for xyz in (galactic, equatorial)), atol=3e-4
    )
