"""Output in any locale, and configuration files as editors save them."""

import argparse
import sys

import pytest
from running import PRIOR, dustmpi, run, write_stars

from dustmpi.cli.arguments import apply_config


@pytest.mark.parametrize(
    ("encoding", "expected"), [("ascii", "lambda <= 2 x Zoe \\u661f"), ("utf-8", "λ ≤ 2 × Zoë 星")]
)
def test_what_a_locale_lacks_is_spelt_out(encoding, expected):
    program = (
        "import sys; from dustmpi.runtime.streams import allow_any_locale; allow_any_locale();"
        f"[print({'λ ≤ 2 × Zoë 星'!a}, file=stream) for stream in (sys.stdout, sys.stderr)]"
    )
    done = run(sys.executable, "-c", program, env={"PYTHONIOENCODING": encoding})
    assert done.stdout == done.stderr == expected + "\n"


def test_a_plan_in_ascii(tmp_path):
    done = dustmpi("plan", write_stars(tmp_path / "stars.csv"), *PRIOR, env={"PYTHONIOENCODING": "ascii"})
    assert "lambda = 150 pc" in done.stdout + done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_toml_as_saved(encoding, ending, tmp_path):
    text = '# réglages\nscale-length =\u00a0150\n[column]\ndistance = "Entfernung_ä"\n'
    (tmp_path / "run.toml").write_bytes(text.replace("\n", ending).encode(encoding))
    args = argparse.Namespace()
    apply_config(args, tmp_path / "run.toml", ["scale_length", "column"])
    assert vars(args) == {"scale_length": 150, "column": {"distance": "Entfernung_ä"}}
