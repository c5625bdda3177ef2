"""Small fields with a known truth, of the kinds that strain the positive model, and how their maps fare."""

from dataclasses import dataclass

import numpy as np

from dustmpi import Catalog
from dustmpi.mocks import Mock, Truth
from dustmpi.mocks.truth import Clumps, Disk
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian

# Ranges of l and b, and the depth in pc.
FIELDS = {"pole": ((0, 360), (60, 90), 1500), "plane": ((30, 60), (-10, 10), 600)}
# The disk's attenuation per pc at the Sun, and the range of a cloud's depth in mag.
DUST = {"thin": (1e-4, (0.02, 0.5)), "thick": (1.5e-3, (0.5, 6))}


@dataclass(frozen=True)
class SmallSky:
    field: str = "plane"
    dust: str = "thick"
    clouds: int = 1
    stars: int = 300
    error: float = 0.03  # mag
    zero_point: float = 0.0  # mag
    outliers: float = 0.0  # the share of the stars that have a further error
    one_sided: bool = False  # that error is 1 to 3 mag upward, and not 1 mag either way
    seed: int = 0

    @classmethod
    def drawn(cls, seed):
        pick = np.random.default_rng(seed).choice
        return cls(
            field=str(pick(list(FIELDS))),
            dust=str(pick(list(DUST))),
            clouds=int(pick([0, 1, 3])),
            stars=int(pick([300, 300, 1000])),
            error=float(pick([0.005, 0.01, 0.03, 0.1, 0.3])),
            zero_point=float(pick([-0.05, 0, 0, 0.05])),
            outliers=float(pick([0, 0, 0.05, 0.25])),
            one_sided=bool(pick(2)),
            seed=seed,
        )

    def mock(self):
        random = np.random.default_rng([self.seed, 1])
        l_range, b_range, depth = FIELDS[self.field]

        def positions(count, nearest, farthest):
            b = np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(b_range)), count)))
            distance = np.sqrt(random.uniform(nearest**2, farthest**2, count))
            return to_cartesian(random.uniform(*l_range, count), b, distance)

        at_sun, cloud_depths = DUST[self.dust]
        widths = random.uniform(15, 35, self.clouds)
        peaks = (
            random.uniform(*cloud_depths, self.clouds) / MAG_PER_ATTENUATION / (np.sqrt(2 * np.pi) * widths)
        )
        clouds = Clumps(positions(self.clouds, 150, 400), widths, peaks)
        stars, tests = positions(self.stars, 30, depth), positions(300, 100, 0.9 * depth)
        extra = random.uniform(1, 3, self.stars) if self.one_sided else random.normal(size=self.stars)
        extra *= random.random(self.stars) < self.outliers
        truth = Truth((Disk(at_sun, 3000, 120), clouds), test_positions=tests, outlier_extinction=extra)
        noise = random.normal(self.zero_point, self.error, self.stars) + extra
        extinction = MAG_PER_ATTENUATION * truth.attenuation(stars) + noise
        return Mock(Catalog(stars, extinction, np.full(self.stars, self.error)), truth)


def extinction_z_rms(dust, truth):
    """By querying the stored map at the test positions that it covers."""
    xyz = truth.test_positions
    missed = dust.query_xyz(xyz, integrated=True) - MAG_PER_ATTENUATION * truth.attenuation(xyz)
    return float(np.sqrt(np.nanmean((missed / dust.query_xyz(xyz, "std", integrated=True)) ** 2)))
