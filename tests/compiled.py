"""A policy's C file, compiled strictly and called from Python."""

import ctypes
import subprocess

import numpy as np

import ncp_torch as ncp

STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
DRIVER = """
#define NCP_DECLARATIONS_ONLY
#include "policy.c"
void look_up(long count, const REAL *x, long *cells) {
    for (long k = 0; k < count; k++) cells[k] = ncp_lookup(x + k * NCP_STATES);
}
int run(long count, const REAL *x, double period, int off_table, REAL *u, long *statuses) {
    ncp_controller controller;
    int status = ncp_init(&controller, period, off_table);
    for (long k = 0; k < count; k++) statuses[k] = ncp_step(&controller, x + k * NCP_STATES, u + k * NCP_INPUTS);
    return status;
}
static ncp_controller loops[MOST_LOOPS];
void step_loops(long count, int restart, const REAL *x, REAL *u, long *records) {
    for (long k = 0; k < count; k++) {
        if (restart) ncp_init(loops + k, NCP_DT, NCP_PLAY_DEFAULT);
        records[3 * k] = ncp_step(loops + k, x + k * NCP_STATES, u + k * NCP_INPUTS);
        records[3 * k + 1] = loops[k].cell;
        records[3 * k + 2] = loops[k].knot - 1;
    }
}
"""
MOST_LOOPS = 50_000


class Compiled:
    def __init__(self, policy, folder, flags=(), **options):
        self.export = ncp.export_c(policy, folder / "policy.c", **options)
        (folder / "driver.c").write_text(DRIVER)
        self.dtype, real = np.dtype(self.export.dtype), {"float64": "double", "float32": "float"}[self.export.dtype]
        flags = [*flags, f"-DREAL={real}", f"-DMOST_LOOPS={MOST_LOOPS}", "-shared", "-fPIC"]
        subprocess.run([*STRICT, *flags, "policy.c", "driver.c", "-o", "p.so"], cwd=folder, check=True)
        self.library, self.inputs = ctypes.CDLL(str(folder / "p.so")), len(policy.data.u_star)

    def lookup(self, states):
        states, cells = np.ascontiguousarray(states, self.dtype), np.zeros(len(states), ctypes.c_long)
        self.library.look_up(ctypes.c_long(len(states)), states.ctypes, cells.ctypes)
        return cells

    def run(self, states, period, nearest=0):
        states, inputs = np.ascontiguousarray(states, self.dtype), np.zeros((len(states), self.inputs), self.dtype)
        count, period = ctypes.c_long(len(states)), ctypes.c_double(period)
        statuses = np.zeros(len(states), ctypes.c_long)
        return self.library.run(count, states.ctypes, period, nearest, inputs.ctypes, statuses.ctypes), inputs, statuses

    def step(self, states, restart):
        """One knot of a loop per row: the inputs, and each loop's status, cell and the knot that it played."""
        assert len(states) <= MOST_LOOPS
        states, inputs = np.ascontiguousarray(states, self.dtype), np.zeros((len(states), self.inputs), self.dtype)
        records = np.zeros((len(states), 3), ctypes.c_long)
        self.library.step_loops(ctypes.c_long(len(states)), restart, states.ctypes, inputs.ctypes, records.ctypes)
        return inputs.astype(np.float64), *records.T
