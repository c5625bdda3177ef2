"""The positive model against known truths, a long Markov chain, itself on other ranks, and real catalogues.

Run `python benchmarks/positive.py [CASE ...]`. All but `prior_draws` and `markov_chain` need ../shared/data.
`real_dust` also draws docs/images/real-dust.png.

Missed on the machine of docs/benchmarks.md: in `real_dust` the intervals are too wide. They hold for 99.3 %
of the densities, and 98.1 % of the messy sky's extinctions.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.fft
from pictures import save_slices
from processes import CUBE, DATA, FOLDER, judge, rms, run_cases, solve
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import dustmpi
from dustmpi.lattice.rays import Rays
from dustmpi.mocks import Mock, make_mock
from dustmpi.mocks.cube import Cube
from dustmpi.mocks.scores import score_map, score_outliers
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.units import MAG_PER_ATTENUATION

FAULTS = {"clean": {}, "messy": {"distance_error": 0.05, "distance_error_at": 300, "outliers": 0.03}}
TARGETS = {
    "clean": (0.35, 0.0115),
    "messy": (0.40, 0.013),
}  # for the errors of the density and the extinction
CATALOGUES = {
    "kepler_giants.csv": {},
    "clusters_dias2021.csv": {},
    "gaia_dr2_ophiuchus.vot": {},
    "starhorse_ngc1605.fits": {"column": ["distance=dist50:kpc"]},
}
SEEDS = range(3)


@cache
def sky(name, seed=0, stars=25_000):
    """The file of a real-dust sky's catalogue, and its truth."""
    mock = make_mock("cube", cube=CUBE, seed=seed, stars=stars, **FAULTS[name])
    path = FOLDER / f"{name}-{seed}-{stars}.fits"
    mock.catalog.write(path)
    return path, mock.truth


def mapped(label, *arguments, **how):
    """A run of `dustmpi solve`, and its map."""
    run = solve(label, *arguments, **how)
    return run, dustmpi.DustMap.open(run.path)


@cache
def positive_map(name, seed):
    return mapped(f"{name}, seed {seed}", sky(name, seed)[0], "--positive")[1]


def judge_scores(name, scores):
    density, extinction = TARGETS[name]
    mean = {key: np.mean([vars(score)[key] for score in scores]) for key in vars(scores[0])}
    print("  density error of each:", *(f"{score.density_error:.3f}" for score in scores))
    judge(f"{name}: density", mean["density_error"], at_most=density)
    judge("extinction, mag", mean["extinction_error"], at_most=extinction)
    judge("negative", mean["negative"], at_most=0)
    judge("95 % interval holds, %", 100 * mean["coverage_95"], 92, 99)
    judge("in clouds", 100 * mean["cloud_coverage_95"], at_least=85)
    judge("for the extinction", 100 * mean["extinction_coverage_95"], 92, 98)


def real_dust():
    for name in TARGETS:
        scores = [score_map(positive_map(name, seed), sky(name, seed)[1])["test positions"] for seed in SEEDS]
        judge_scores(name, scores)
    flagged = [score_outliers(positive_map("messy", seed), sky("messy", seed)[1]) for seed in SEEDS]
    judge("outliers above 1 mag that are flagged, %", 100 * np.mean([f.gross for f in flagged]), at_least=90)
    judge("inliers that are flagged, %", 100 * np.mean([f.sound for f in flagged]), at_most=1)

    stars, truth = sky("messy", 0)
    gaussian = mapped("the Gaussian model, messy", stars, "--voxel", 10, "--mean-only")[1]
    print(f"  its density error is {score_map(gaussian, truth)['test positions'].density_error:.2f}")
    maps = {"Gaussian model": gaussian.query_xyz, "positive model": positive_map("messy", 0).query_xyz}
    save_slices("real-dust", {"truth": truth.density} | maps)


def tilted_cube():
    """The clean sky, with the cube turned so that its planes no longer lie on those of the lattice."""
    mock = make_mock("cube", cube=CUBE)
    (cube,) = mock.truth.parts
    turn = Rotation.from_euler("xz", [5, 20], degrees=True).as_matrix()
    truth = replace(mock.truth, parts=(replace(cube, to_index=cube.to_index @ turn),))
    noise = np.random.default_rng(1).normal(0, mock.catalog.extinction_error)
    extinction = MAG_PER_ATTENUATION * truth.attenuation(mock.catalog.xyz) + noise
    replace(mock.catalog, extinction=extinction).write(FOLDER / "tilted.fits")
    for label, flags in ("no flags", []), ("held at 10 pc", ["--cell-size", 10]):
        dust = mapped(label, FOLDER / "tilted.fits", "--positive", *flags)[1]
        print(f"  spacing {dust.attrs['cell_size']:g} pc, sub-grid variance {dust.attrs['subgrid_variance']}")
        judge_scores("clean", [score_map(dust, truth)["test positions"]])


def drawn_sky(prior, seed, stars, step=2.5):
    """The clean sky's stars, behind a draw from the continuous prior on a lattice much finer than a map's."""
    shape, sun = (320, 320, 192), np.array([124, 124, 52])
    offsets = np.ix_(*(step * np.fft.fftfreq(n, 1 / n) for n in shape))
    radii = np.linspace(0, prior.scales[-1], 4000)
    covariance = sum(kernel.covariance(radii) for kernel in prior.kernels)
    covariance = np.interp(np.sqrt(sum(offset**2 for offset in offsets)), radii, covariance).astype(
        np.float32
    )
    random = np.random.default_rng(seed)
    spectrum = scipy.fft.rfftn(random.standard_normal(shape, np.float32))
    field = scipy.fft.irfftn(spectrum * np.sqrt(scipy.fft.rfftn(covariance).real.clip(0)), shape)
    field = field[tuple(slice(2 * n + 1) for n in sun)]
    field -= np.abs(step * np.arange(-sun[2], sun[2] + 1)) / prior.scale_height
    cube = Cube(prior.median_density * np.exp(field), np.eye(3) / step, sun.astype(float), 0.0)

    places = make_mock("disk", stars=stars + 4000, seed=seed).catalog
    xyz = 0.6 * places.xyz
    catalog = replace(places.select(slice(stars)), xyz=xyz[:stars])
    noise = random.normal(0, catalog.extinction_error)
    catalog = replace(catalog, extinction=MAG_PER_ATTENUATION * cube.attenuation(catalog.xyz) + noise)
    return Mock(catalog, dustmpi.mocks.Truth((cube,), test_positions=xyz[stars:]))


def options_of(prior):
    names = "scales", "log_variances", "median_density", "scale_height"
    return {"positive": True, "scatter": 0, "noise": "gaussian"} | {name: vars(prior)[name] for name in names}


def prior_draws():
    prior = LognormalPrior((40, 120, 270), (0.5, 1.0, 1.0), median_density=4e-4, scale_height=200)
    for label, options, seeds in (
        ("given", options_of(prior), SEEDS),
        ("fitted", {"positive": True, "offsets": [0]}, [0]),
    ):
        scores = []
        for seed in seeds:
            mock = drawn_sky(prior, seed, stars=8000)
            dust = dustmpi.solve(mock.catalog, **options, threads=1)
            scores.append(score_map(dust, mock.truth)["test positions"])
        print(
            f"  {label}: variances {dust.attrs['log_variances']}, and {dust.attrs['subgrid_variance']} finer"
        )
        judge("spread of z of ln ρ", np.mean([score.z_spread for score in scores]), 0.9, 1.1)
        judge("of the extinction", np.mean([score.extinction_z_spread for score in scores]), 0.9, 1.1)


def markov_chain(spacing=20.0, draws=4000):
    """Hamiltonian Monte Carlo on the nodes, with exact kernels and likelihood, for a draw of that model."""
    prior = LognormalPrior((80, 160), (0.5, 1.0), median_density=1.5e-3, scale_height=150)
    random = np.random.default_rng(0)
    xyz, points = random.uniform([0, -60, -40], [200, 60, 40], (2, 300, 3))
    rays = Rays(np.vstack([xyz, points]), spacing)
    integrals = rays.matrix[: len(xyz)].toarray()
    root = np.linalg.cholesky(
        sum(kernel.covariance(cdist(rays.lattice.xyz, rays.lattice.xyz)) for kernel in prior.kernels)
    )
    log_median, error = prior.log_median(rays.lattice.xyz), 0.04
    data = integrals @ np.exp(log_median + root @ random.normal(size=len(root))) + random.normal(
        0, error, len(xyz)
    )

    def energy(white):
        """Minus the ln posterior, its gradient, and the density."""
        density = np.exp(log_median + root @ white)
        residual = (integrals @ density - data) / error
        gradient = white + (density * (residual @ integrals) / error) @ root
        return (white @ white + residual @ residual) / 2, gradient, density

    chain, accepted = hamiltonian_chain(energy, len(root), draws, random)
    at_points = chain @ rays.lattice.interpolation(points).T.toarray()
    catalog = dustmpi.Catalog(xyz, MAG_PER_ATTENUATION * data, np.full(len(xyz), MAG_PER_ATTENUATION * error))
    options = options_of(prior) | {"subgrid_variance": 0, "cell_size": spacing}
    dust = dustmpi.solve(catalog, points=points, **options, threads=1)
    print(f"  {len(root)} nodes, {draws} draws, {accepted:.0%} accepted")
    extinctions = MAG_PER_ATTENUATION * chain @ rays.matrix[len(xyz) :].T.toarray()
    for name, std_name, values in ("mean", "std", at_points), ("extinction", "extinction_std", extinctions):
        first, second = (half.mean(axis=0) for half in np.split(values, 2))
        sigma = values.std(axis=0)
        print(f"  {name}: the chain's halves differ by {rms((first - second) / sigma):.2f} σ rms")
        judge(
            "ours less the chain's, σ rms",
            rms((dust[f"points/{name}"][:] - values.mean(axis=0)) / sigma),
            at_most=0.3,
        )
        judge(
            "median error of the std, %",
            100 * np.median(abs(dust[f"points/{std_name}"][:] / sigma - 1)),
            at_most=20,
        )


def hamiltonian_chain(energy, size, draws, random, leaps=40):
    """The densities of a chain after its warm-up, in which the step is tuned; and the share accepted."""
    position, step, chain, accepted = np.zeros(size), 0.002, [], 0
    level, gradient, density = energy(position)
    for number in range(-draws // 4, draws):
        momentum = random.normal(size=size)
        total = level + momentum @ momentum / 2
        trial, trial_gradient, length = position, gradient, step * random.uniform(0.7, 1.3)
        with np.errstate(all="ignore"):
            for _ in range(leaps):
                momentum = momentum - length / 2 * trial_gradient
                trial = trial + length * momentum
                trial_level, trial_gradient, trial_density = energy(trial)
                momentum = momentum - length / 2 * trial_gradient
            accept = np.log(random.random()) < total - trial_level - momentum @ momentum / 2
        if accept:
            position, level, gradient, density = trial, trial_level, trial_gradient, trial_density
        if number < 0:
            step *= 1.01 if accept else 0.97
        else:
            chain.append(density)
            accepted += accept
    return np.array(chain), accepted / draws


def distances_in_sigma(dust, other, xyz):
    """The rms differences of two maps' ln ρ and extinction, in σ."""
    density = np.log(other.query_xyz(xyz) / dust.query_xyz(xyz)) / dust.query_xyz(xyz, "log_std")
    extinction = other.query_xyz(xyz, integrated=True) - dust.query_xyz(xyz, integrated=True)
    return rms(density), rms(extinction / dust.query_xyz(xyz, "std", integrated=True))


def ranks():
    for label, name, seeds, flags, target in (
        ("2 ranks", "clean", SEEDS, [], 0.01),
        ("2 ranks", "messy", SEEDS, [], 0.01),
        ("8 subdomains", "clean", [0], ["--subdomains", 8], 0.1),
    ):
        gaps = []
        for seed in seeds:
            stars, truth = sky(name, seed)
            other = mapped(f"{name}, {label}", stars, "--positive", *flags, ranks=2)[1]
            gaps.append(distances_in_sigma(positive_map(name, seed), other, truth.test_positions))
        print(f"  of each seed: {np.round(gaps, 4).tolist()}")
        density, extinction = np.mean(gaps, axis=0)
        judge("from one rank and one subdomain: density, σ rms", density, at_most=target)
        judge("extinction", extinction, at_most=target)


def catalogues():
    for name, options in CATALOGUES.items():
        result = dustmpi.validate(
            dustmpi.Catalog.read(DATA / name, **options), positive=True, noise="robust", folds=3
        )
        print(f"  {name}\n  {result.model}\n{result}\n", flush=True)


def memory():
    """Four ranks share the two cores, so their time means nothing."""
    peaks = {}
    for stars, flags in (200, ["--cell-size", 100]), (200_000, []):
        for count in 1, 4:
            run = solve(
                f"{stars:,} stars on {count}", sky("clean", 0, stars)[0], "--positive", *flags, ranks=count
            )
            peaks[stars, count] = max(run.peaks)
    alone, shared = (peaks[200_000, count] - peaks[200, count] for count in (1, 4))
    judge(
        f"beyond an empty run, a rank of 4 over a lone rank's {alone / 1e9:.2f} GB",
        shared / alone,
        at_most=0.45,
    )


if __name__ == "__main__":
    run_cases(real_dust, tilted_cube, prior_draws, markov_chain, ranks, catalogues, memory)
