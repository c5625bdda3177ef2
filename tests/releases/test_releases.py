"""The two promises: programs written against a release keep working, and its files keep opening."""

import inspect
import json
import re
import shutil
import tomllib
from importlib import import_module
from itertools import product
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from releases import answers, interface

from dustmpi.cli.main import main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
LATER = RELEASES[1:]  # the first has no positive model, and pins only names and flags

# The rms distance from a pinned positive map, in σ: a change of method may cost 0.05, and a solve is
# promised to the default --tolerance.
POSITIVE_BOUND = 0.05 + 0.01
# Between a positive map's coarse voxels, 0.2.0 made the extinction rise by a running maximum. An isotonic fit
# has replaced it, which moves these answers.
ISOTONIC = re.compile(r"coarse: (query (?!std)\w+ True|profiles|grid error)")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(params=LATER, ids=lambda folder: folder.name)
def later(request):
    return request.param


def pins(release, section):
    return json.loads((release / "interface.json").read_text())[section]


def accepts(now, then):
    """Whether every call that fitted the parameters `then` fits those of `now`. None is not called."""
    if then is None or now is None:
        return then is None
    positional = [[name for name, kind, _ in each if kind.startswith("POSITIONAL")] for each in (then, now)]
    old, new = (
        {name: required for name, kind, required in each if "VAR" not in kind} for each in (then, now)
    )
    open_ended = [{kind for _, kind, _ in each if "VAR" in kind} for each in (then, now)]
    return (
        positional[1][: len(positional[0])] == positional[0]
        and old.keys() <= new.keys()
        and open_ended[0] <= open_ended[1]
        and all(old.get(name, False) for name, required in new.items() if required)
    )


def broken_names(release):
    broken = []
    for key, then in pins(release, "names").items():
        path, _, dotted = key.partition(":")
        name, _, member = dotted.partition(".")
        module = import_module(path)
        thing = getattr(module, name, None)
        lost = not hasattr(module, name) or (member and member not in interface.members(thing))
        if lost or (then is not None and not accepts(interface.arguments(attrgetter(dotted)(module)), then)):
            broken.append(key)
    return broken


def broken_attributes(release):
    now, then = interface.attributes(release), pins(release, "attributes")
    return [key for key in then if key not in now or not accepts(now[key], then[key])]


def broken_flags(release):
    broken = []
    for command, flags in pins(release, "commands").items():
        now = interface.flags(command)
        for flag, (count, choices) in flags.items():
            if flag not in now or now[flag][0] != count or not set(choices or ()) <= set(now[flag][1] or ()):
                broken.append(f"{command} {flag}")
    return broken


def lost_keywords(release):
    now, then = interface.keywords(release), pins(release, "keywords")
    return [f"{title} {name}" for title in then for name in then[title] if name not in now[title]]


def refused_toml_keys(release):
    """For each command, the first of its keys that it does not know, with underscores or with hyphens."""
    refused = set()
    for command, keys in pins(release, "toml").items():
        for spelt in keys, [key.replace("_", "-") for key in keys]:
            said = interface.refusal(command, [*spelt, interface.UNKNOWN])  # so the whole file must be read
            refused.add((command, re.search(r"there is no option '(\w+)'", said)[1]))
    return sorted(f"{command} {key}" for command, key in refused if key != interface.UNKNOWN)


def test_every_name_imports_from_where_it_was_with_its_arguments(release):
    assert broken_names(release) == []


def test_every_public_table_keeps_its_keys(later):
    for key, then in pins(later, "tables").items():
        path, _, name = key.partition(":")
        assert set(then) <= set(getattr(import_module(path), name)), key


def test_every_result_keeps_its_attributes(later):
    assert broken_attributes(later) == []


def test_every_flag_and_its_choices_remain(release):
    assert broken_flags(release) == []


def test_every_keyword_remains(later):
    assert lost_keywords(later) == []


def test_every_toml_key_is_known(later):
    assert refused_toml_keys(later) == []


def test_the_pins_notice_a_lost_name_and_a_changed_argument(release, monkeypatch):
    style = import_module("dustmpi.maps.style")
    assert "path" in inspect.signature(style.save_figure).parameters
    monkeypatch.delattr(style, "add_colorbar")
    monkeypatch.setattr(style, "save_figure", lambda figure, name, *, overwrite=False: None)
    assert broken_names(release) == ["dustmpi.maps.style:add_colorbar", "dustmpi.maps.style:save_figure"]


def test_the_pins_notice_a_lost_attribute(later, monkeypatch):
    monkeypatch.delattr("dustmpi.inference.result.FitResult.write")
    assert broken_attributes(later) == ["fit:write", "positive fit:write"]


def test_the_pins_notice_a_lost_flag_keyword_and_toml_key(later, monkeypatch):
    options = import_module("dustmpi.catalog").CatalogOptions
    kept = {name: item for name, item in options.__dataclass_fields__.items() if name != "sky_box"}
    monkeypatch.setattr(options, "__dataclass_fields__", kept)
    commands = ["fit", "plan", "solve", "validate"]
    assert sorted(broken_flags(later)) == [f"{command} --sky-box" for command in sorted([*commands, "paper"])]
    assert lost_keywords(later) == ["Catalog.read sky_box", "Catalog.from_table sky_box"]
    assert refused_toml_keys(later) == [f"{command} sky_box" for command in commands]


def test_a_task_of_an_array_runs_through_the_released_names(release, output):
    from dustmpi.parallel import ALONE, Team

    from dustmpi import Catalog, DustMap, Prior, pipeline
    from dustmpi.request import Request

    catalog = Catalog.read(release / "disk.csv")
    for task, team in enumerate([ALONE, Team(None)]):
        options = {"voxel": 250, "subdomains": 2, "task": task, "tasks": 2}
        pipeline.run(Request.create(catalog, Prior(150, 1e-6), options, team), output, team)
    pipeline.stitch(output)
    assert DustMap.open(output).attrs["subdomains"] == 2


def assert_same_answers(found, release, chosen, atol=1e-14):
    with np.load(release / "answers.npz") as pinned:
        for name in filter(chosen, pinned):
            if pinned[name].dtype.kind == "U":
                assert found[name] == pinned[name], name
            else:
                np.testing.assert_allclose(found[name], pinned[name], rtol=1e-8, atol=atol, err_msg=name)


def test_stored_files_open_whole_and_give_the_same_answers(release):
    found = answers.exact_answers(release)
    # In a positive map, 0.2.0 gave the median for the most probable value.
    found |= {name: found[name.replace("best", "median")] for name in found if "query best" in name}
    assert_same_answers(found, release, lambda name: not ISOTONIC.match(name))
    assert_same_answers(found, release, ISOTONIC.match, atol=0.005)  # mag, a tenth of their typical σ


@pytest.mark.xfail(
    reason="an isotonic fit has replaced the running maximum", raises=AssertionError, strict=True
)
def test_coarse_positive_voxels_give_the_same_extinction():
    release = Path(__file__).with_name("0.2.0")
    assert_same_answers(answers.map_answers(release / "coarse.h5"), release, ISOTONIC.match)


def test_a_stored_positive_fit_gives_the_same_model_and_map(later):
    found, stated = (
        answers.positive_answers(later),
        tomllib.loads((later / "positive.toml").read_text("utf-8")),
    )
    assert json.loads(found["model"]) | {"positive": True} == stated | {"density_model": "lognormal"}
    with np.load(later / "positive.npz") as pinned:
        assert found["model"] == pinned["model"]
        for mean, std in ("mean", "std"), ("extinction", "extinction_std"):
            uncertain = pinned[std] > 0  # the extinction at the Sun is not
            for name in mean, std:
                gap = (found[name] - pinned[name])[uncertain] / pinned[std][uncertain]
                assert np.sqrt(np.mean(gap**2)) <= POSITIVE_BOUND, name


ON_ANY_MAP = [
    "info {}",
    "plot {} -o map.png",
    "export {} -o map.fits --kind healpix",
    "query {} disk.csv -o out.csv",
    "score {} disk.truth.h5",
]
ON_EVERY_RELEASE = [
    *(command.format("map.h5") for command in ON_ANY_MAP),
    "validate disk.csv --config prior.toml",
]
ON_LATER_ONES = [
    *(command.format("sky.h5") for command in ON_ANY_MAP),
    "export map.h5 -o map.fits --kind dustmaps --nside 2",
    "score coarse.h5 cube.truth.h5",
    "validate disk.csv --config positive.toml --cell-size 100 --folds 2",
]


@pytest.mark.parametrize(
    ("folder", "command"),
    [*product(RELEASES, ON_EVERY_RELEASE), *product(LATER, ON_LATER_ONES)],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_commands_take_stored_files(folder, command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "files"))
    assert main(command.split()) == 0
