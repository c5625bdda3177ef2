"""What a user of `dustmpi solve` and `dustmpi plan` sees."""

import io
import logging
import re
import sys
import time
from pathlib import Path

import pytest
from running import PRIOR, write_stars

from dustmpi import DustMap
from dustmpi.cli.main import COMMANDS, main
from dustmpi.runtime import progress

SOLVE = ["solve", "stars.csv", "-o", "map.h5", "--voxel", "200"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_stars(tmp_path / "stars.csv", 60)


def files():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert re.search(rf"^  .*dustmpi {command}\b", capsys.readouterr().out, re.M)


def test_help_explains_the_common_flags_first_and_names_the_others(capsys):
    texts = []
    for flag in "--help", "--help-all":
        with pytest.raises(SystemExit, match="0"):
            main(["solve", flag])
        texts.append(capsys.readouterr().out)
    short, whole = texts
    assert short.index("  --positive  ") < short.index("--deflate") and len(short) < len(whole) / 2
    assert set(re.findall(r"^  (--[\w-]+)", whole, re.M)) <= set(short.replace(",", " ").split())
    assert re.search(r"^  --deflate \w+ +\w", whole, re.M)


def test_dir_lists_the_public_names():
    names = dir(sys.modules["dustmpi"])
    assert {"Catalog", "DustMap", "Prior", "solve"} <= set(names) and "import_module" not in names


def test_flags_win_over_the_configuration():
    Path("run.toml").write_text('scale-length = 100\nvariance = 2e-6\nsubdomains = "auto"\nvoxel = 10\n')
    assert main([*SOLVE, "--config", "run.toml", "--scale-length", "120", "--prior-mean", "-1e-4"]) == 0
    with DustMap.open("map.h5") as dust:
        assert [dust.attrs[name] for name in ("scale_length", "variance", "prior_mean")] == [120, 2e-6, -1e-4]
        assert dust["grid"].attrs["voxel"] == 200


@pytest.mark.parametrize(
    ("flags", "toml", "cause"),
    [
        ("", "scale_lenght = 1", "Did you mean 'scale_length'"),
        ("", "scale_length: 1", "is not TOML"),
        ("", "samples = 1.5", "--samples must be a whole number"),
        ("--alpha 2.5", "", "--alpha must be at most 2"),
        ("--variance nan", "", "--variance must be a finite number"),
        ("--bounds 0 1 0 1 1 0", "", "lower edge below"),
        ("--cells continuous", "", "does not go with --cell-size"),
        ("--points nowhere.csv", "", "nowhere.csv"),
        ("--task 3 --tasks 3", "", "go together"),
        ("--memory 0.1", "", "of memory on each of 1 rank"),
        ("--solver magic", "", "one of auto, direct, iterative"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(flags, toml, cause, capsys):
    Path("run.toml").write_text(toml)
    assert main([*SOLVE, *PRIOR, "--config", "run.toml", *flags.split()]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert files() == ["run.toml", "stars.csv"]


def test_a_map_is_replaced_only_with_overwrite(capsys):
    Path("map.h5").write_text("precious")
    assert main([*SOLVE, *PRIOR]) == 2 and "--overwrite" in capsys.readouterr().err
    assert Path("map.h5").read_text() == "precious"
    assert main([*SOLVE, *PRIOR, "--overwrite"]) == 0
    assert "grid/mean" in DustMap.open("map.h5")


def test_a_log_has_plain_lines_of_progress_and_a_summary(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    assert main([*SOLVE, *PRIOR, "--subdomains", "2", "--voxel", "40"]) == 0
    said = capsys.readouterr()
    assert not said.out and "\r" not in said.err
    assert re.search(r"build K: \d+ %, about .* left", said.err)
    assert re.search(r"1 of 2 subdomains done.*disagree in their overlaps.*\nTime: ", said.err, re.S)


def test_a_terminal_has_a_bar(monkeypatch, caplog):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    with caplog.at_level(logging.INFO, "dustmpi"), progress.stage("solve", 4):
        time.sleep(0.6)  # a short stage shows none
        progress.advance(1)
    assert re.search(r"\rsolve: +25%\|.*left", terminal.getvalue())


def test_plan_says_the_choice_the_reason_and_the_cost_without_solving(capsys):
    assert main(["plan", "stars.csv", *PRIOR, "--ranks", "4", "--subdomains", "2"]) == 0
    said = capsys.readouterr().out
    assert "Plan:   direct solver, sightline cells of 25 pc" in said and "Ranks:  4 in 2 groups" in said
    assert re.search(r"Reason: .*Cost: .* of memory per rank.*SLURM: +--nodes=1 ", said, re.S)
    assert files() == ["stars.csv"]
