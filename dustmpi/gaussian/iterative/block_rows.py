"""A sparse matrix whose rows come in blocks that share their columns, so that each block is dense."""

import numpy as np

from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.lanes import LANES, exactly, load, store, total_of, zeros
from dustmpi.units import Array

_WHOLE = exactly(LANES)


class BlockRows:
    """Row `R b + r` has values[b, :, r] in the columns[b] that are not negative. R is a multiple of LANES."""

    def __init__(self, columns: Array, values: Array) -> None:
        self.columns = columns
        self._values = {values.dtype: values}

    def renumber(self, numbers: Array) -> None:
        """Give column j the number numbers[j]."""
        self.columns = np.where(self.columns < 0, -1, numbers[self.columns]).astype(np.int32)

    def times(self, block: Array) -> Array:
        values = self._values_as(block.dtype)
        out = np.empty((len(values) * values.shape[2], block.shape[1]), block.dtype)
        _multiply(self.columns, values, block, out)
        return out

    def add_transposed_times(self, block: Array, out: Array) -> None:
        _add_transposed(self.columns, self._values_as(block.dtype), block, out)

    def _values_as(self, dtype: np.dtype) -> Array:
        if dtype not in self._values:
            self._values[dtype] = next(iter(self._values.values())).astype(dtype)
        return self._values[dtype]


# With one column, the lanes run over a block's rows. With more, they run over the columns.


@compiled
def _multiply(columns: Array, values: Array, block: Array, out: Array) -> None:
    (count, entries, rows), width = values.shape, block.shape[1]
    for b in range(count):
        if width == 1:
            for first in range(0, rows, LANES):
                total = zeros(values, _WHOLE)
                for e in range(entries):
                    total += block[max(columns[b, e], 0), 0] * load(
                        values, (b * entries + e) * rows + first, _WHOLE
                    )
                store(out, b * rows + first, _WHOLE, total)
            continue
        for first in range(0, width, LANES):
            left = width - first
            for row in range(0, rows, 4):  # four sums at a time keep the processor busy
                one = two = three = four = zeros(block, left)
                for e in range(entries):
                    given = load(block, max(columns[b, e], 0) * width + first, left)
                    one += values[b, e, row] * given
                    two += values[b, e, row + 1] * given
                    three += values[b, e, row + 2] * given
                    four += values[b, e, row + 3] * given
                at = (b * rows + row) * width + first
                store(out, at, left, one)
                store(out, at + width, left, two)
                store(out, at + 2 * width, left, three)
                store(out, at + 3 * width, left, four)


@compiled
def _add_transposed(columns: Array, values: Array, block: Array, out: Array) -> None:
    (count, entries, rows), width = values.shape, block.shape[1]
    for b in range(count):
        for e in range(entries):
            if columns[b, e] < 0:
                continue
            if width == 1:
                total = zeros(values, _WHOLE)
                for first in range(0, rows, LANES):
                    total += load(values, (b * entries + e) * rows + first, _WHOLE) * load(
                        block, b * rows + first, _WHOLE
                    )
                out[columns[b, e], 0] += total_of(total)
                continue
            for first in range(0, width, LANES):
                left = width - first
                even = odd = zeros(block, left)
                for row in range(0, rows, 2):
                    even += values[b, e, row] * load(block, (b * rows + row) * width + first, left)
                    odd += values[b, e, row + 1] * load(block, (b * rows + row + 1) * width + first, left)
                at = columns[b, e] * width + first
                store(out, at, left, load(out, at, left) + even + odd)
