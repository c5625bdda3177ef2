"""The web page with the 3D view."""

import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from linear_maps import CONE, CONE_SKY, LOGNORMAL, MAG

from dustmpi.cli.main import main

BAND = "</p><script>window.harmed = 1</script>"
NAME = "<img src=x onerror='window.harmed = 1'> & é.h5"
QUIET = "--disable-quic --disable-background-networking --disable-component-update --disable-sync"


class Outline(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.words += "" if self.tags[-1:] == ["script"] else text


@pytest.fixture
def page(make_map, tmp_path):
    shutil.copy(make_map(**LOGNORMAL, band=BAND).path, tmp_path / NAME)
    assert main(["plot", str(tmp_path / NAME), "-o", str(tmp_path / "view.html")]) == 0
    return tmp_path / "view.html"


def test_the_page_links_to_nothing_and_the_users_text_stays_text(page):
    outline = Outline(page.read_text("utf-8"))
    assert outline.links == [] and "img" not in outline.tags
    assert BAND in outline.words and NAME in outline.words
    assert page.stat().st_size < 20e6


@pytest.mark.parametrize(
    "settings",
    [
        {"stars": CONE, "sky": CONE_SKY, "shape": None},
        {"held": "mean", "shape": (21, 17, 1), "first": (-80, -60, 30)},
        {"held": "mean", "fields": lambda xyz: {"mean": -np.ones(xyz.shape[:-1])}},
        {"held": "mean", "shape": (2, 2, 2), "first": (300, 0, 0)},
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_kind_of_map_gets_a_page(make_map, tmp_path, settings):
    assert main(["plot", str(make_map(**settings).path), "-o", str(tmp_path / "view.html")]) == 0
    assert "slice at z" in (tmp_path / "view.html").read_text("utf-8")


def test_a_flag_of_the_figures_is_refused(make_map, tmp_path, capsys):
    assert main(["plot", str(make_map().path), "-o", str(tmp_path / "view.html"), "--view", "sky"]) == 2
    assert "--view does nothing in a web page" in capsys.readouterr().err


@pytest.mark.cluster
def test_in_a_browser_the_view_turns_and_the_slider_moves_the_slice(page, truth):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[*QUIET.split(), "--enable-unsafe-swiftshader"]
        )
        tab, requests, errors = browser.new_context(offline=True).new_page(), [], []
        tab.set_default_timeout(120_000)
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("pageerror", lambda error: errors.append(error))
        tab.goto(page.as_uri())
        rail = tab.locator(".slider-rail-touch-rect").bounding_box()

        tab.wait_for_function("dust._fullLayout.scene._scene?.glplot")
        eye = "dust._fullLayout.scene._scene.getCamera().eye.x"
        before = tab.evaluate(eye)
        tab.mouse.move(350, 350)
        tab.mouse.down()
        tab.mouse.move(450, 350, steps=2)
        tab.mouse.up()
        tab.wait_for_function(f"Math.abs({eye} - {before}) > 0.1")

        tab.mouse.click(rail["x"] + 0.8 * rail["width"], rail["y"] + rail["height"] / 2)
        trace = "dust._fullData.find(trace => trace.{})".format
        outline, picture = trace("name == 'the slice'"), trace("type == 'heatmap'")
        tab.wait_for_function(f"{outline}.z[0] > 20")
        x, y, z, shade = tab.evaluate(
            f"[{picture}.x[8], {picture}.y[20], {outline}.z[0], {picture}.z[20][8]]"
        )
        places, labels = tab.evaluate(
            "(bar => [Array.from(bar.tickvals), bar.ticktext])(dust._fullLayout.coloraxis.colorbar)"
        )
        shown = np.exp(np.polyval(np.polyfit(places, np.log(np.array(labels, float)), 1), shade))
        assert shown == pytest.approx(MAG * truth.density(np.array([x, y, z])), rel=0.01)
        assert all(
            words in tab.inner_text("body") for words in ("the Sun", "x (pc)", "density (mag / pc)", BAND)
        )
        assert (requests, errors, tab.evaluate("window.harmed")) == ([page.as_uri()], [], None)
