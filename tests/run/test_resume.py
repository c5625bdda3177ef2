"""An interrupted run does only what is missing, and ends with the map of a plain run."""

import errno
import fcntl
import re
import shutil
import threading
import time

import numpy as np
import pytest
from running import PRIOR, dustmpi, write_stars

from dustmpi import Catalog, DustMap, Prior
from dustmpi import solve as solve_map
from dustmpi.cli.main import main
from dustmpi.gaussian import planning
from dustmpi.run import resuming, work
from dustmpi.run.workspace import Workspace
from dustmpi.runtime import locks
from dustmpi.runtime.checkpoints import Checkpoints
from dustmpi.runtime.ranks import ALONE


@pytest.fixture
def written(monkeypatch):
    """The names of the parts written from now on."""
    names, write_part = [], work.write_part
    monkeypatch.setattr(
        work,
        "write_part",
        lambda solve, path, *rest: (write_part(solve, path, *rest), names.append(path.name)),
    )
    return names


@pytest.mark.parametrize("kind", ["subdomains", "iterative", "mean-only", "fit"])
def test_stops_all_through_a_run(kind, solve, jobs, output):
    counts = []
    solve(kind, stop=counts.append)
    for last in np.linspace(2, len(counts), 3).astype(int):
        output.unlink()
        assert "stopped by SIGUSR1" in solve(kind, stop=lambda count, last=last: count == last, status=75)
        assert not output.exists()
        remaining = []
        messages = solve(kind, stop=remaining.append)
        jobs.check(output, kind)
    assert "Resuming" in messages
    assert len(remaining) <= len(counts) / 2


def test_an_iterative_solve_goes_on_from_its_last_iteration(solve):
    solve("mean-only", "--checkpoint-interval", 1000, stop=lambda count: count == 6, status=75)
    assert re.search("resuming an iterative solve after [1-9]", solve("mean-only"))


def test_only_missing_parts_are_solved(parts, written, solve, jobs, output):
    before = {path.name for path in parts.glob("0*.h5")}
    assert "Resuming: 3 of 6" in solve("subdomains", "--threads", 1)
    assert len(written) == 3
    assert not before & set(written)
    jobs.check(output, "subdomains")


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: flipped(data, len(data) // 2)],
    ids=["truncated", "empty", "one bit"],
)
def test_damaged_files_are_redone(damage, parts, written, solve, jobs, output):
    part = min(parts.glob("0*.h5"))
    for path in (part, parts / "skeleton.hdf5", parts / "request.json"):
        path.write_bytes(damage(path.read_bytes())[: 20 if path.suffix == ".json" else None])
    assert f"{part} is damaged" in solve("subdomains")
    assert len(written) == 4
    jobs.check(output, "subdomains")


def test_a_checkpoint_with_any_byte_damaged_is_never_wrong(tmp_path):
    checkpoints, state = Checkpoints(ALONE, tmp_path), {"solution": np.arange(5.0), "done": True}
    checkpoints.save("solve", state)
    path = tmp_path / "solve.npz"
    data = path.read_bytes()
    for at in range(len(data)):
        for damaged in (flipped(data, at), data[:at]):
            path.write_bytes(damaged)
            if (loaded := checkpoints.load("solve")) is not None:
                np.testing.assert_equal(loaded, state)


def test_other_settings_are_refused_and_the_work_is_kept(parts, solve, output):
    messages = solve("subdomains", "--variance", 2e-6, status=2)
    assert "variance was 1e-06 and is now 2e-06" in messages
    assert "--overwrite" in messages
    assert len(list(parts.glob("0*.h5"))) == 3
    assert not output.exists()


def test_other_data_are_refused(parts, solve, jobs, monkeypatch, tmp_path):
    monkeypatch.setattr(jobs, "stars", write_stars(tmp_path / "stars.csv", 299))
    assert "the input differs" in solve("subdomains", status=2)


@pytest.mark.parametrize("forget", [False, True], ids=["overwrite", "no record"])
def test_other_parts_are_never_mixed_in(forget, solve, jobs, output):
    folder = Workspace(output).folder
    solve("subdomains", "--seed", 1, stop=lambda count: any(folder.glob("0*.h5")), status=75)
    if forget:
        (folder / "request.json").unlink()
        assert "belongs to other data or settings" in solve("subdomains")
    else:
        assert "Discarding" in solve("subdomains", "--overwrite")
    jobs.check(output, "subdomains")


def test_a_run_killed_after_its_stitch_is_only_tidied(solve, written, jobs, output, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "remove", lambda self: None)
        solve("subdomains")
    assert "already whole" in solve("subdomains")
    assert len(written) == 6
    jobs.check(output, "subdomains")
    assert "already exists" in solve("subdomains", status=2)


def test_the_old_map_outlives_an_interrupted_overwrite(solve, output):
    output.write_text("the old map")
    solve("subdomains", "--overwrite", stop=lambda count: count == 3, status=75)
    assert "already exists" in solve("subdomains", status=2)
    assert output.read_text() == "the old map"


@pytest.mark.parametrize("kind", ["subdomains", "fit"])
def test_a_job_array(kind, solve, jobs, output, capsys):
    solve(kind, command="plan")
    for task in (1, 2):
        solve(kind, "--task", task, "--tasks", 3)
    assert main(["stitch", str(output)]) == 2
    messages, folder = capsys.readouterr().err, Workspace(output).folder
    for name in (f"{number:05d}.h5" for number in range(6 if kind == "subdomains" else 2)):
        assert (name in messages) != (folder / name).exists()
    assert not output.exists()
    assert "plan --overwrite" in solve(kind, "--task", 0, "--tasks", 3, "--seed", 1, status=2)
    solve(kind, "--task", 0, "--tasks", 3)
    assert main(["stitch", str(output)]) == 0
    jobs.check(output, kind)


def test_stitch_with_nothing_to_join(output, capsys):
    assert main(["stitch", str(output)]) == 2
    assert "there is no" in capsys.readouterr().err


@pytest.mark.parametrize("shared", [False, True])
def test_a_second_run_is_kept_out(shared, parts, solve, output, monkeypatch, capsys):
    monkeypatch.delattr(fcntl, "F_OFD_SETLK", raising=False)  # only Linux has it
    monkeypatch.setattr(locks, "_PATIENCE", 0.2)
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: None)  # as between two nodes on GPFS
    with Workspace(output).locked(shared=shared):
        assert "another run is writing" in solve("subdomains", "--overwrite", "--seed", 1, status=2)
        assert main(["stitch", str(output)]) == 2
        assert "another run is writing" in capsys.readouterr().err
        assert "another run is writing" in dustmpi("stitch", output, status=2).stderr
    assert len(list(parts.glob("0*.h5"))) == 3


def test_a_run_that_waits_for_one_that_ends_gets_a_lock_of_its_own(output):
    first, found = Workspace(output), []

    def second():
        with Workspace(output).locked(shared=False):
            found.append((first.folder / "lock").exists())

    thread = threading.Thread(target=second)
    with first.locked(shared=False):
        thread.start()
        time.sleep(0.2)
        first.remove()
    thread.join()
    assert found == [True]


def test_without_file_locks_a_rival_cannot_corrupt_the_map(solve, jobs, output, monkeypatch, tmp_path):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    rival, folder, stitch_parts = tmp_path / "rival", Workspace(output).folder, resuming.stitch_parts
    monkeypatch.setattr(fcntl, "lockf", no_locks)
    solve("subdomains", "--seed", 1, "--task", 0, "--tasks", 6)
    part = next(folder.glob("0*.h5"))
    shutil.copy(part, rival)
    with monkeypatch.context() as patch:
        patch.setattr(resuming, "stitch_parts", lambda *a, **k: (rival.replace(part), stitch_parts(*a, **k)))
        assert f"lacks 1 of its 6 parts: {part.name}" in solve("subdomains", "--overwrite", status=2)
    solve("subdomains")
    jobs.check(output, "subdomains")


def test_parts_of_another_default_grid_are_never_mixed_in(jobs, output, monkeypatch, capsys):
    """Another installation may find another grid affordable, for the same data and options."""
    words = [
        "solve",
        str(jobs.stars),
        *PRIOR,
        "--bounds",
        *["-300", "300", "-300", "300", "-100", "100"],
        "--mean-only",
    ]
    words += ["--subdomains", "2", "-o", str(output)]
    assert main([*words, "--task", "0", "--tasks", "2"]) == 0
    monkeypatch.setattr(planning, "_least_voxel", lambda *arguments: 100.0)
    assert main(words) == 0
    assert "00000.h5 belongs to other data" in capsys.readouterr().err.replace("00001", "00000")
    assert DustMap.open(output)["grid/mean"].shape == (6, 6, 2)


def test_a_subdomain_that_holds_no_target_is_not_solved(jobs):
    catalog, arguments = Catalog.read(jobs.stars), {"prior": Prior(150, 1e-6), "points": [[400.0, 0, 0]]}
    dust = solve_map(catalog, **arguments, subdomains=8, cell_size=25)
    assert 0 < np.count_nonzero(dust["cores/stars"][:]) < 8
    whole = solve_map(catalog, **arguments, subdomains=1, cell_size=25)
    assert abs(dust["points/mean"][0] - whole["points/mean"][0]) < 0.05 * whole["points/std"][0]


@pytest.mark.parametrize("has_locks", [True, False])
def test_unfinished_files_are_removed_only_under_a_real_lock(has_locks, output, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    space = Workspace(output)
    space.folder.mkdir()
    (rivals := space.folder / ".unfinished-0-00000.h5").touch()
    if not has_locks:
        monkeypatch.setattr(fcntl, "lockf", no_locks)
    with space.locked(shared=False):
        assert rivals.exists() != has_locks


def test_a_stop_file_ends_a_run_as_a_signal_does(solve, jobs, output, monkeypatch, tmp_path_factory):
    stop = tmp_path_factory.mktemp("stop") / "now"
    monkeypatch.setenv("DUSTMPI_STOP_FILE", str(stop))
    messages = solve("subdomains", stop=lambda count: count == 2 and stop.touch(), status=75)
    assert f"stopped by the file {stop}" in messages
    stop.unlink()
    solve("subdomains")
    jobs.check(output, "subdomains")
