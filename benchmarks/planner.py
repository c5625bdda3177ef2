"""The planner's forecasts against whole runs, on mocks and on real catalogues.

Run as `python benchmarks/planner.py [CASE ...]`, on at least two idle cores.
"""

from processes import DATA, DISK_GRID, DISK_PRIOR, disk_stars, judge, mock, points_table, run_cases, solve

from dustmpi.mocks import make_mock

REAL = {
    "gaia_dr2_ophiuchus.vot": ["--integrated"],
    "clusters_dias2021.csv": [],
    "kepler_giants.csv": [],
    "starhorse_ngc1605.fits": ["--column", "distance=dist50:kpc"],
    "gaia_dr3_cluster_members.csv.gz": [],
}


def check(runs):
    times, _, memories = zip(*(run.planned for run in runs), strict=True)
    for word, extreme in ("least", min), ("greatest", max):
        judge(f"planned over measured time, the {word}", extreme(times), at_least=0.5, at_most=2)
        judge(f"planned over measured memory, the {word}", extreme(memories), at_least=0.7, at_most=1.3)


def points(count):
    return "--points", points_table(make_mock("prior", stars=count, seed=1).catalog.xyz)


def real():
    """With the defaults: a fit, a sky grid where it is needed, and reference solves."""
    if not DATA.is_dir():
        return print(f"  skipped: there is no {DATA}")
    return check([solve(name, DATA / name, *flags, ranks=2) for name, flags in REAL.items()])


def positive():
    """The four smaller real catalogues. On one rank, as the prediction's memory is then not divided."""
    if not DATA.is_dir():
        return print(f"  skipped: there is no {DATA}")
    return check([solve(name, DATA / name, *REAL[name], "--positive") for name in list(REAL)[:4]])


def iterative():
    jobs = {
        "the mean": (10**6, *DISK_GRID, "--mean-only"),
        "with errors": (10**6, *DISK_GRID),
        "16 samples": (200_000, *DISK_GRID, "--mean-only", "--samples", 16),
        "at points": (200_000, "--cell-size", 10, *points(20_000), "--integrated"),
    }
    check(
        [
            solve(f"{stars:,} stars, {label}", disk_stars("prior", stars), *DISK_PRIOR, *flags, ranks=2)
            for label, (stars, *flags) in jobs.items()
        ]
    )


def direct():
    job = mock("prior", 6000)[0], *DISK_PRIOR, "--solver", "direct", *points(2000)
    ways = {
        "one K": ["--subdomains", 1],
        "ScaLAPACK": ["--subdomains", 1, "--factorization", "scalapack"],
        "16 subdomains": ["--subdomains", 16],
    }
    check([solve(label, *job, *flags, ranks=2) for label, flags in ways.items()])


if __name__ == "__main__":
    run_cases(real, positive, iterative, direct)
