"""Imports run one way, down the table of layers in docs/architecture.md."""

import ast
import re
import sys

from running import ROOT, run

PACKAGE = ROOT / "dustmpi"


def imports():
    """Pairs of a file and a dotted name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.relative_to(PACKAGE), prefix + alias.name) for alias in node.names)


def test_each_layer_imports_only_those_below():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("## Layers")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?`) \|", table, re.M)
    depth = {name: number for number, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    depth |= {"__init__": -1, "__main__": -1}
    for path, name in imports():
        importer, (package, *inner) = path.parts[0].removesuffix(".py"), name.split(".")
        if package == "dustmpi" and inner[0] != importer:
            assert depth[inner[0]] > depth[importer], f"{path} imports {name}"


def test_one_place_chooses_the_model():
    importers = {"gaussian": set(), "positive": set()}
    for path, name in imports():
        if match := re.match(r"dustmpi\.(gaussian|positive)\b", name):
            importers[match[1]].add(path.parts[0])
    assert importers["positive"] == {"positive", "models.py", "doctor.py"}
    assert importers["gaussian"] == {"gaussian", "models.py", "bayes.py", "doctor.py", "paper"}


def test_the_manual_names_files_that_exist():
    folders = "benchmarks", "dustmpi", "tests"
    files = [str(path) for folder in folders for path in (ROOT / folder).rglob("*.py")]
    for page in ROOT.glob("docs/**/*.md"):
        for name in re.findall(r"`([\w/]+\.py)\b", page.read_text("utf-8")):
            assert any(file.endswith(f"/{name}") for file in files), f"{page} names {name}"


def test_one_module_imports_mpi():
    assert {str(path) for path, name in imports() if re.match("(mpi|petsc|slepc)4py", name)} == {
        "runtime/ranks.py"
    }


def test_a_plain_solve_starts_neither_mpi_nor_petsc():
    program = (
        "import sys; from dustmpi import *; solve(Catalog([[50, 0, 0]], [0.1], [0.05]), Prior(150, 4e-6));"
        "print([name for name in sys.modules if '4py' in name])"
    )
    assert run(sys.executable, "-c", program).stdout == "[]\n"
