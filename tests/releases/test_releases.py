"""The two promises: programs written against a release keep working, and its files keep opening."""

import inspect
import json
import shutil
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from releases import answers, interface

from dustmpi.cli.main import main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def accepts(now, then):
    """Whether every call that fitted the parameters `then` fits those of `now`."""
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
    for key, then in json.loads((release / "interface.json").read_text())["names"].items():
        path, _, dotted = key.partition(":")
        name, _, member = dotted.partition(".")
        module = import_module(path)
        thing = getattr(module, name, None)
        lost = not hasattr(module, name) or (member and member not in interface.members(thing))
        if lost or (then and not accepts(interface.arguments(attrgetter(dotted)(module)), then)):
            broken.append(key)
    return broken


def test_every_name_imports_from_where_it_was_with_its_arguments(release):
    assert broken_names(release) == []


def test_the_pins_notice_a_lost_name_and_a_changed_argument(monkeypatch):
    style = import_module("dustmpi.maps.style")
    assert "path" in inspect.signature(style.save_figure).parameters
    monkeypatch.delattr(style, "add_colorbar")
    monkeypatch.setattr(style, "save_figure", lambda figure, name, *, overwrite=False: None)
    assert broken_names(RELEASES[0]) == ["dustmpi.maps.style:add_colorbar", "dustmpi.maps.style:save_figure"]


def test_every_flag_and_its_choices_remain(release):
    for command, flags in json.loads((release / "interface.json").read_text())["commands"].items():
        now = interface.flags(command)
        for flag, (count, choices) in flags.items():
            assert now[flag][0] == count and set(choices or ()) <= set(now[flag][1] or ()), (command, flag)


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


def test_stored_files_open_whole_and_give_the_same_answers(release):
    found = answers.map_answers(release) | answers.truth_answers(release) | answers.prior_answers(release)
    with np.load(release / "answers.npz") as pinned:
        assert set(found) == set(pinned)
        for name, value in pinned.items():
            if value.dtype.kind == "U":
                assert found[name] == value, name
            else:
                np.testing.assert_allclose(found[name], value, rtol=1e-8, atol=1e-14, err_msg=name)


@pytest.mark.parametrize(
    "command",
    [
        "info map.h5",
        "plot map.h5 -o map.png",
        "export map.h5 -o map.fits --kind healpix",
        "query map.h5 disk.csv -o out.csv",
        "score map.h5 disk.truth.h5",
        "validate disk.csv --config prior.toml",
    ],
)
def test_the_commands_take_stored_files(release, command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "files"))
    assert main(command.split()) == 0
