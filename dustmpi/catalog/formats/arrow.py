"""Arrow's own files (Feather), and what the readers that use Arrow share."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dustmpi.catalog.formats.in_memory import MemorySheet
from dustmpi.catalog.sheet import Sheet
from dustmpi.runtime.machine import address_limit


def open_table(path: Path, stack: ExitStack) -> Sheet:
    options = pa.ipc.IpcReadOptions(use_threads=prepare_arrow())
    return MemorySheet(
        pa.ipc.open_file(stack.enter_context(pa.OSFile(str(path))), options=options).read_all()
    )


def prepare_arrow() -> bool:
    """Fit Arrow to `ulimit -v`, and say whether it may use threads.

    Its threads and its allocator reserve gigabytes of addresses, and it aborts the process if they run out.
    """
    is_limited = address_limit() < math.inf
    if is_limited:
        pa.set_memory_pool(pa.system_memory_pool())
    return not is_limited


def to_numpy(column: Any) -> Any:
    """An Arrow column as an array. A null is NaN if a float, masked if an integer or a boolean, or None.

    Arrow's own `to_numpy` imports pandas wherever that is installed, which takes longer than most reads.
    """
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not len(column):
        return np.empty(0)
    if pa.types.is_boolean(column.type):
        return to_numpy(column.cast(pa.uint8())).astype(bool)
    if pa.types.is_floating(column.type):
        kind = "f"
    elif pa.types.is_integer(column.type):
        kind = "i" if pa.types.is_signed_integer(column.type) else "u"
    else:
        return np.fromiter(column.to_pylist(), object, len(column))
    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, f"{kind}{column.type.byte_width}", rows.stop)[rows]
    if not column.null_count:
        return values
    null = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows] == 0
    return np.where(null, np.nan, values) if kind == "f" else np.ma.array(values, mask=null)
