import numpy as np
import pytest
from linear_maps import CONE, CONE_SKY, LOGNORMAL, MAG
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.legend import Legend
from matplotlib.text import Text
from numpy.testing import assert_allclose

from dustmpi.cli.main import main
from dustmpi.plotting.slices import Plane, best_planes, draw_slice
from dustmpi.plotting.views import plot
from dustmpi.units import to_cartesian


def pixels(image):
    """The two coordinates of each pixel, as matplotlib places it, and its value."""
    values, (left, right, bottom, top) = image.get_array().filled(np.nan), image.get_extent()
    assert image.origin == "lower"
    rows, columns = np.indices(values.shape) + 0.5
    return (
        left + (right - left) * columns / values.shape[1],
        bottom + (top - bottom) * rows / len(values),
        values,
    )


def test_the_padding_drawn_is_the_plans(make_map):
    """The first core ends at x = 20 pc."""
    figure = plot(make_map(plan={"padding": 35.0}), view="subdomains", through=(0, 0, 0))
    (dashed,) = (patch for patch in figure.axes[0].patches if not patch.get_fill())
    assert dashed.get_x() + dashed.get_width() == pytest.approx(55)


def test_a_slice_puts_each_value_in_its_place_and_masks_the_uninformed(make_map, truth):
    plane = Plane.across("y", 25, (-80, -60, -40), (120, 100, 60))
    image = draw_slice(Figure().subplots(), make_map(), "mean", plane)
    x, z, values = pixels(image)
    assert_allclose(values, np.where(x < 60, truth.density(np.stack([x, 25 + 0 * x, z], axis=-1)), np.nan))
    assert (image.axes.get_xlabel(), image.axes.get_ylabel()) == ("x (pc)", "z (pc)")
    assert image.axes.lines[0].get_xydata().tolist() == [[0, 0]]


def test_a_cone_is_cut_along_its_axis(make_map):
    for plane in best_planes(make_map(stars=CONE)):
        assert plane.right @ to_cartesian(37.5, 17.5, 1) > 0.999 and abs(plane.right @ plane.up) < 1e-12


def test_no_cut_passes_between_two_beams(make_map):
    l, b, distance = np.random.default_rng(0).uniform((20, -1, 30), (22, 1, 110), (300, 3)).T
    (plane,) = best_planes(make_map(stars=to_cartesian(l + np.tile([0, 30], 150), b, distance)))
    assert "l rises" in plane.title


def test_projections_average_the_informed_voxels(make_map, truth):
    dust = make_map(first=(-85, -60, -40))  # informed centres run from x = -85 to 55
    along_z, _, _, _, along_x, _ = (axes.images[-1] for axes in plot(dust, view="projections").axes)
    x, y, values = pixels(along_z)
    assert_allclose(
        values / MAG, np.where(x < 60, truth.density(np.stack([x, y, 10 + 0 * x], axis=-1)), np.nan)
    )
    y, z, values = pixels(along_x)
    assert_allclose(values / MAG, truth.density(np.stack([-15 + 0 * y, y, z], axis=-1)))


def test_the_sky_has_longitude_rising_to_the_left(make_map, truth):
    (axes,) = plot(make_map(), view="sky", distance=35, sky=(300, 40, -20, 50)).axes
    l, b, values = pixels(axes.images[-1])
    assert_allclose(values, truth.extinction(to_cartesian(l, b, 35)))
    assert axes.get_xlim() == (400, 300)


def test_the_whole_sky_is_in_mollweides_projection_with_longitude_rising_to_the_left(make_map, truth):
    (axes,) = plot(make_map(), view="sky", distance=35).axes
    mesh = axes.collections[-1]
    corners = np.degrees(mesh.get_coordinates())
    x, b = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    assert axes.name == "mollweide"
    assert_allclose(mesh.get_array(), truth.extinction(to_cartesian(-x, b, 35)), rtol=1e-6)
    assert [label.get_text() for label in axes.get_xticklabels()] == ["120°", "60°", "0°", "300°", "240°"]


@pytest.mark.parametrize(
    ("view", "marks"),
    [
        ("overview", ["the Sun", "not informed", "mean", "± 1σ", "stars within"]),
        ("subdomains", ["the Sun", "stars"]),
    ],
)
def test_every_marker_has_a_legend_and_densities_are_in_mag(make_map, view, marks):
    figure = plot(make_map("mean std std_ratio extinction extinction_std"), view=view)
    legends = " | ".join(text.get_text() for legend in figure.findobj(Legend) for text in legend.get_texts())
    assert [mark for mark in marks if mark not in legends] == []
    words = " ".join(text.get_text() for text in figure.findobj(Text))
    assert "attenuation" not in words and ("mag / pc" in words) == (view == "overview")


def test_a_sightline_has_its_band_and_its_stars(make_map, truth):
    dust = make_map("mean std extinction extinction_std", stars=CONE)
    density, extinction = plot(dust, view="sightline", toward=(40, 20), distance=100).axes
    for axes, expected in ((density, lambda xyz: MAG * truth.density(xyz)), (extinction, truth.extinction)):
        distance, values = axes.lines[1].get_data()
        assert_allclose(values, expected(to_cartesian(40, 20, distance)))
        assert_allclose(axes.collections[0].get_paths()[0].vertices[:, 1].max(), 1.2 * values.max())
    distance, values = extinction.containers[0].lines[0].get_data()
    assert len(values) == 50
    assert_allclose(
        values.astype(float), truth.extinction(to_cartesian(40, 20, distance.astype(float))), 0.02
    )


def test_a_figure_opens_on_the_stars_and_not_on_a_stragglers_box(make_map):
    stars = np.vstack([np.random.default_rng(0).uniform(-20, 20, (300, 3)), [115, 95, 0]])
    plane = best_planes(make_map(stars=stars, voxel=5.0, shape=(41, 33, 21)))[0]
    assert_allclose(plane.extent, (-30, 30, -30, 30), atol=1)


def test_a_weakly_informed_field_is_shown_and_the_rest_is_grey(make_map, truth):
    def weak(xyz):
        near_the_axis = xyz @ to_cartesian(37.5, 17.5, 1) > np.cos(np.radians(10)) * np.linalg.norm(
            xyz, axis=-1
        )
        return truth.fields(xyz) | {"std_ratio": np.where(near_the_axis, 0.97, 0.9999)}

    dust = make_map(stars=CONE, sky=CONE_SKY, shape=None, fields=weak)
    along, across, values = pixels(draw_slice(Figure().subplots(), dust))
    angle = np.degrees(np.abs(np.arctan2(across, along)))
    assert np.isfinite(values[angle < 8]).all() and np.isnan(values[angle > 11.5]).all()


def test_a_positive_map_has_logarithmic_scales_and_a_skewed_band(make_map, truth):
    dust = make_map(**LOGNORMAL)
    assert isinstance(draw_slice(Figure().subplots(), dust).norm, LogNorm)
    density = plot(dust, view="sightline", toward=(0, 0), distance=50).axes[0]
    band = density.collections[0].get_paths()[0].vertices[:, 1]
    assert density.get_yscale() == "log"
    assert_allclose([band.min(), band.max()], MAG * 0.9 * np.array([1e-3, 1.1e-3]) * np.exp([-0.5, 0.5]))


@pytest.mark.parametrize(
    ("settings", "flags"),
    [
        ({"stars": CONE}, ""),
        ({"stars": CONE, "sky": CONE_SKY, "shape": None, **LOGNORMAL}, ""),
        ({"stars": CONE, "sky": CONE_SKY, "held": "mean"}, "--view projections"),
        ({"shape": None, "points": CONE, **LOGNORMAL}, ""),
        ({"held": "mean", "shape": (21, 17, 1), "first": (-80, -60, 0)}, ""),
        ({"shape": (1, 1, 1), "first": (300, 0, 0)}, ""),
        ({"shape": None, "points": CONE, "held": "mean std std_ratio extinction"}, ""),
        ({"shape": None, "points": np.array([[100.0, 0, 0]]), "held": "mean std std_ratio"}, ""),
        ({}, "--view subdomains"),
        ({"held": "mean"}, "--view slices --through 10 -20 30 --no-mask"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_every_kind_of_map_is_drawn(make_map, tmp_path, settings, flags):
    assert (
        main(["plot", str(make_map(**settings).path), "-o", str(tmp_path / "map.png"), *flags.split()]) == 0
    )
    assert imread(tmp_path / "map.png")[..., :3].std() > 0.05


@pytest.mark.parametrize(
    ("settings", "flags", "message"),
    [
        ({}, "-o map.h5", "End it in .png"),
        ({}, "--view slices --toward 1 2", "--view overview or sightline"),
        ({}, "--through 0 0 900", "outside the map"),
        ({}, "--view points", "--points TABLE"),
        ({"first": (100, 0, 0)}, "--view sightline --toward 180 0", "misses the map"),
        ({"first": (100, 0, 0)}, "--view sky", "--integrated"),
        ({"shape": None, "points": CONE}, "--view slices", "--voxel"),
        ({"shape": None, "points": CONE}, "--view sightline", "--voxel"),
    ],
)
def test_refusals_leave_no_file(make_map, tmp_path, monkeypatch, capsys, settings, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", str(make_map(**settings).path), "-o", "map.png", *flags.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
