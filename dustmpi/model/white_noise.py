"""Quick random numbers that follow a seed and a key, so that all ranks and subdomains share them."""

import math

import numpy as np

from dustmpi.runtime.compiled import compiled
from dustmpi.units import Array


def white_noise(keys: Array, seed: int, purpose: str, columns: range, out: Array | None = None) -> Array:
    """Independent values of variance 1, for nodes or for the rows of a catalogue. `out` may be longer."""
    out = np.empty((len(keys), len(columns)), np.float32) if out is None else out
    stream = np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1, np.uint64)[0]
    _fill_with_noise(np.asarray(keys, np.int64), stream, columns.start, out)
    return out


@compiled
def _fill_with_noise(keys: Array, stream: np.uint64, first_column: int, out: Array) -> None:
    """Each value is the sum of four uniform ones, cut from one SplitMix64 hash: all but normal, and quick."""
    golden, piece = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xFFFF)
    for row in range(len(keys)):
        base = (np.uint64(keys[row]) ^ stream) * golden
        base ^= base >> np.uint64(32)
        for column in range(out.shape[1]):
            bits = base + np.uint64(first_column + column + 1) * golden
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            total = (bits & piece) + (bits >> np.uint64(16) & piece)
            total += (bits >> np.uint64(32) & piece) + (bits >> np.uint64(48))
            out[row, column] = np.float32(np.int32(total) - 2 * 0xFFFF) * np.float32(math.sqrt(3) / 2**16)
