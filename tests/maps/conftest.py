from pathlib import Path

import pytest
from linear_maps import *  # noqa: F403 (its fixtures)

from dustmpi.cli.main import main


@pytest.fixture
def query(tmp_path, monkeypatch, capsys):
    """Run `dustmpi query` on some CSV text, and return what it said."""
    monkeypatch.chdir(tmp_path)

    def run(dust, text, flags="-o out.csv", status=0):
        Path("in.csv").write_text(text)
        assert main(["query", str(dust.path), "in.csv", *flags.split()]) == status
        return capsys.readouterr().err

    return run
