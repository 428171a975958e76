"""From a row for each dispatch to blocks of lanes, and back."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.compiled import kernel
from dss_flexbound.powerflow.lanes import LANES, transpose

_CACHE_LINE = 64
_RUN_ROWS = 1500
_ALIGNED_FROM_ROWS = 500


def new_blocks(count: int, rows: int, precision: DTypeLike) -> Floats:
    """An empty array of (count, rows, LANES). No vector of a large one straddles a cache line."""
    if rows < _ALIGNED_FROM_ROWS:
        return np.empty((count, rows, LANES), precision)
    size = count * rows * LANES
    room = np.empty(size + _CACHE_LINE, precision)
    first = -_address(room) % _CACHE_LINE // room.itemsize
    return room[first : first + size].reshape(count, rows, LANES)


def check_shape(array: NDArray[Any], shape: tuple[int, ...]) -> None:
    """Kernels do not check their bounds."""
    if array.shape != shape:
        raise ValueError(f"An array has the shape {array.shape} instead of {shape}.")


def runs(count: int, rows: int) -> list[slice]:
    """Slices of range(count), each of as many whole blocks of `rows` as stay in the cache."""
    size = LANES * max(1, _RUN_ROWS // max(rows, 1))
    return [slice(first, first + size) for first in range(0, count, size)]


def pack(table: Floats, precision: DTypeLike) -> Floats:
    """Each row becomes a lane. Spare lanes repeat the last row, and so converge with it."""
    blocks = new_blocks(-(-len(table) // LANES), table.shape[1], precision)
    table = np.ascontiguousarray(table, precision)
    _pack(table if table.flags.writeable else table.copy(), blocks)
    return blocks


def unpack(blocks: Floats, count: int) -> Floats:
    """The first `count` lanes as rows."""
    table = np.empty((count, blocks.shape[1]), blocks.dtype)
    unpack_into(blocks, table)
    return table


@kernel
def _address(array: Floats) -> int:
    """NumPy's own way to ask takes longer than the allocation."""
    return array.ctypes.data


@kernel
def _pack(table: Floats, blocks: Floats) -> None:
    count, width = table.shape
    for block in range(len(blocks)):
        first = block * LANES
        tiled = width - width % LANES if first + LANES <= count else 0
        for k in range(0, tiled, LANES):
            transpose(table, first * width + k, width, blocks, (block * width + k) * LANES, LANES)
        for k in range(tiled, width):
            for lane in range(LANES):
                row = first + lane if first + lane < count else count - 1
                blocks[block, np.uintp(k), lane] = table[np.uintp(row), np.uintp(k)]


@kernel
def unpack_into(blocks: Floats, table: Floats) -> None:
    """`table` may have fewer rows than there are lanes, and leave out the blocks' last rows."""
    (count, width), rows = table.shape, blocks.shape[1]
    for first in range(0, count, LANES):
        tiled = width - width % LANES if first + LANES <= count else 0
        for k in range(0, tiled, LANES):
            transpose(blocks, first * rows + k * LANES, LANES, table, first * width + k, width)
        for row in range(first, first + LANES if first + LANES <= count else count):
            for k in range(tiled, width):
                table[row, np.uintp(k)] = blocks[first // LANES, np.uintp(k), row - first]
