"""Compares runs on a mesh with runs on one device. A script: devices are fixed at start-up.

With no arguments one process has three devices; with `address process` two have two each.
"""

import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import lrr_jax as lrr

several = len(sys.argv) > 1
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if several else 3)
if several:
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
mesh = jax.make_mesh((jax.device_count(),), ("any",))
key = jax.random.key(0)

rng = np.random.default_rng(0)
x = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 15))
rows, cols = np.nonzero(rng.random(x.shape) < 0.7)
design = rng.normal(size=(len(rows), *x.shape))
mine = [slice(77), slice(77, None)][jax.process_index()] if several else slice(None)


def sampled(part):
    return lrr.completion(rows[part], cols[part], x[rows, cols][part], x.shape)


def sensed(part):
    return lrr.sensing(design[part], np.tensordot(design, x)[part])


def run(problem, mesh):
    start = lrr.initialize(problem, 2, mesh=mesh)
    results = [
        lrr.svrg(key, problem, start, max_passes=20, mesh=mesh),
        lrr.gradient_descent(problem, start, max_passes=20, precondition=True, mesh=mesh),
    ]
    return [(result.factors.matrix(), result.history, result.status) for result in results]


def trial(key):
    return jax.random.normal(key, (2,))


for ours, alone in [
    (run(sampled(mine), mesh), run(sampled(slice(None)), None)),
    (run(sensed(mine), mesh), run(sensed(slice(None)), None)),
    (lrr.run_trials(trial, key, 7, mesh=mesh), lrr.run_trials(trial, key, 7)),
]:
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-10), ours, alone)
print("equal on", mesh.size, "devices")
