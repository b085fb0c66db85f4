"""The hot loops are vectorised: their machine code holds packed arithmetic."""

import platform
import re

import numba
import numpy as np
import pytest
from workloads import ebola_point

from gas._kernels import normal
from gas._kernels.sweep import callers, points, quotients, steps

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")

ROW, TABLE = np.full(4, 0.5), np.full((4, 4), 0.5)
LOOPS = {
    "ndtr": (normal.ndtr, (ROW, ROW), "vdivpd"),
    "ndtri": (normal.ndtri, (ROW, ROW), "vsqrtpd"),
    "normal steps": (steps._shifted_steps, (ROW, ROW, 0.5, 1.0, ROW), "vsqrtpd"),
    "chord": (steps._chord, (ROW, TABLE, 0, ROW, ROW), "vmulpd"),
    "project": (steps._project, (ROW, TABLE, 0, ROW), r"vfmadd\d+pd"),
    "move": (points._move, (TABLE, 0, TABLE, ROW, TABLE, 0), "vmulpd"),
    "divide": (quotients.divide, (TABLE, ROW, TABLE, False, TABLE), "vdivpd"),
    "gram": (quotients.gram, (TABLE, TABLE), r"vfmadd\d+pd"),
}


def is_packed(instruction, assembly):
    return re.search(rf"{instruction}\s.*%[yz]mm", assembly) is not None


@pytest.mark.parametrize("name", LOOPS)
def test_a_kernel_is_vectorised(name):
    kernel, arguments, instruction = LOOPS[name]
    # Code from the disk cache cannot be inspected.
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)
    fresh.compile(tuple(map(numba.typeof, arguments)))
    assert is_packed(instruction, fresh.inspect_asm(fresh.signatures[0]))


def test_a_simple_model_is_evaluated_at_several_points_at_once():
    for caller in (
        callers.swap_caller(ebola_point, 8, 1),
        callers.line_caller(ebola_point, 8, True),
    ):
        assert is_packed("vdivpd", caller._library.get_asm_str())
