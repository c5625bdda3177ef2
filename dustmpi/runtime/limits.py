"""The largest inputs and outputs accepted. Past them a run is refused before it allocates."""

from dustmpi.errors import DustError

CATALOGS = 32  # each with systematics of its own
STARS = 1_000_000_000
INPUT_BYTES = 256 * 2**30  # one file, decompressed
CELLS = 2_000_000_000  # in one subdomain; PETSc's usual build indexes with 32 bits
VOXELS = 10_000_000_000
SAMPLES = 10_000
SUBDOMAINS = 65_536


def require(count: float, limit: int, what: str, cure: str) -> None:
    """Refuse a `count` of `what` that is above `limit`."""
    if count > limit:
        raise DustError(f"{count:,.0f} {what} is more than the limit of {limit:,}. {cure}")
