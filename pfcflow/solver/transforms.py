"""Fourier transforms of four lines at once, one in each complex lane of a vector. None is normalised.

The forward transform decimates in frequency and the inverse undoes it stage by stage, so neither reorders
its data: a spectrum lies in the order of `factors.frequencies`.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from pfcflow.arrays import Floats
from pfcflow.solver.butterflies import STAGE, forward_stage, inverse_stage, unit_root
from pfcflow.solver.compiling import addressable, part
from pfcflow.solver.factors import Integers, radices
from pfcflow.solver.vectors import operation

FORWARD, INVERSE = 0, 1

# A base address, and the address of an array of offsets in bytes: element i is at base + offsets[i].
Line = tuple[int, int]


@addressable(STAGE)
def _forward(
    radix: int, span: int, twiddles: int, size: int, a: int, in_a: int, b: int, in_b: int, ahead: int
) -> None:
    forward_stage(radix, span, twiddles, size, a, in_a, b, in_b, ahead)


@addressable(STAGE)
def _inverse(
    radix: int, span: int, twiddles: int, size: int, a: int, in_a: int, b: int, in_b: int, ahead: int
) -> None:
    inverse_stage(radix, span, twiddles, size, a, in_a, b, in_b, ahead)


@operation(types.void(types.int64, *STAGE.args))
def _call(builder: Any, function: Any, *arguments: Any) -> None:
    """Going through an address has the butterflies compiled once, and not again into each kernel."""
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(function, kind.as_pointer()), arguments)


@cache
def plan(size: int) -> Integers:
    """For each direction and stage, its function and that function's first arguments: (2, stages, 5)."""
    stages, length = [], size
    for radix in radices(size):
        stages.append((radix, length // radix, _twiddles(length, radix).ctypes.data, size))
        length //= radix
    forward = [(_forward.address, *stage) for stage in stages]
    inverse = [(_inverse.address, *stage) for stage in reversed(stages)]
    return np.array(forward + inverse, dtype=np.int64).reshape(2, len(stages), 5)


@cache  # which also keeps alive what plans point to
def _twiddles(length: int, radix: int) -> Floats:
    cos, sin = unit_root(-np.outer(np.arange(length // radix), np.arange(1, radix)), length)
    return np.stack([cos, -sin, sin], axis=-1)


@part
def transform(
    stages: Integers, source: Line, target: Line, scratch: Line, source_ahead: int, scratch_ahead: int
) -> None:
    """Run one direction of a plan from `source` through `scratch` to `target`, which may all be the same.

    Meanwhile memory is fetched for later: whatever lies so many bytes ahead of each element that is read.
    """
    for index in range(len(stages)):
        stage = stages[index]
        a, ahead = (source, source_ahead) if index == 0 else (scratch, scratch_ahead)
        b = target if index == len(stages) - 1 else scratch
        _call(stage[0], stage[1], stage[2], stage[3], stage[4], a[0], a[1], b[0], b[1], ahead)
