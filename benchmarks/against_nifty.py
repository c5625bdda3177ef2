"""200,000 stars of the trial disk, on one core each: dustmpi beside NIFTy's Wiener filter.

Run `pip install nifty ducc0`, and then `python benchmarks/against_nifty.py`. It takes about ten minutes.

Missed on the machine of docs/benchmarks.md: the mean is 17 times as fast. The forecast is 0.48 of the time
with standard deviations, and 1.35 of the memory with samples.
"""

import sys
from pathlib import Path

import numpy as np
from processes import DISK_GRID, DISK_PRIOR, FOLDER, judge, mock, rms, run_cases, solve, timed

SAMPLES = 16


def nifty():
    stars = mock("prior", 200_000)[0]
    job = stars, *DISK_PRIOR, *DISK_GRID
    mean = solve("the mean", *job, "--mean-only", turns=2)
    samples = solve(f"with {SAMPLES} samples", *job, "--mean-only", "--samples", SAMPLES, turns=2)
    converged = solve("to 1e-4 σ, with standard deviations", *job, "--tolerance", 1e-4)
    sigma = converged["grid/std"]
    judge("our mean's error, in σ", rms((mean["grid/mean"] - converged["grid/mean"]) / sigma), at_most=0.01)

    script, output = Path(__file__).with_name("nifty_solve.py"), FOLDER / "nifty.npz"
    timed([sys.executable, script, stars, converged.path, output], threads=1)
    theirs = np.load(output)
    print(
        f"  NIFTy: {theirs['seconds']:.0f} s, of which {theirs['set_up']:.0f} s set-up; "
        f"{theirs['iterations']} iterations, against our {mean['iterations']}; "
        f"a sample {theirs['sample_seconds']:.0f} s"
    )
    judge("speed-up of the mean", theirs["seconds"] / mean.seconds, at_least=40)
    scaled = theirs["seconds"] + SAMPLES * theirs["sample_seconds"]
    judge(f"with {SAMPLES} samples, NIFTy's scaled up from one", scaled / samples.seconds, at_least=25)
    correlation = np.corrcoef(theirs["mean"].ravel(), mean["grid/mean"].ravel())[0, 1]
    gap = rms((theirs["mean"] - mean["grid/mean"]) / sigma)
    print(f"  the means differ by {gap:.2f} σ rms; their correlation is {correlation:.4f}")


if __name__ == "__main__":
    run_cases(nifty)
