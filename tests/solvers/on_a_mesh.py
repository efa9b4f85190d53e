"""Compares runs on a mesh with runs on one device. A script: devices are fixed at start-up.

With no arguments one process has three devices; with `address process` two have two each.
"""

import sys
from functools import partial
from unittest import mock

import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh
from numpy.testing import assert_allclose

import lrr_jax as lrr
from lrr_jax.model.engine import sweeping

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


def measured(part):
    """Complex and PSD, with two values for each item."""
    vectors = (design[:, :2, :6] + 1j * design[:, 2:4, :6])[part]
    values = np.sum(abs(vectors.conj() @ x[:6, :2]) ** 2, axis=-1)
    return lrr.measurements(intensities, {"a": vectors}, values, (6, 6), psd=True)


def transformed(part):
    """Its outputs are split, although one function makes them all."""
    function = jax.tree_util.Partial(jax.numpy.tensordot, design[part])
    return lrr.operators.linear(function, np.tensordot(design, x)[part], x.shape)


def intensities(factors, item):
    return ((item["a"].conj() @ factors.u) * (item["a"] @ factors.v.conj())).sum(-1)


def run(solver, problem, mesh):
    start = lrr.initialize(problem, 2, mesh=mesh)
    result = solver(problem, start, max_passes=20, mesh=mesh)
    return result._replace(factors=result.factors.matrix())


def derivative_of_a_solution():
    def size(scale, mesh):
        problem = lrr.completion(rows, cols, scale * x[rows, cols], x.shape)
        start = lrr.initialize(sampled(slice(None)), 2)
        return (lrr.gradient_descent(problem, start, mesh=mesh).factors.matrix() ** 2).sum()

    assert_allclose(jax.grad(size)(1.0, mesh), 2 * np.sum(x**2), rtol=1e-6)


def trial(key):
    return jax.random.normal(key, (2,))


def assert_equal(ours, alone):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-10), ours, alone)


def scaled(key, scale):
    return scale * jax.random.key_data(key)


def inside_set_mesh():
    problem, bits = sampled(mine), np.asarray(jax.random.key_data(jax.random.split(key, 7)))
    start = lrr.initialize(sampled(slice(None)), 2).matrix()
    with jax.set_mesh(mesh):
        ours = lrr.initialize(sampled(mine), 2, mesh=mesh)  # the program that `run` compiled
        assert_equal(ours.matrix(), start)
        assert_equal(lrr.run_trials(scaled, key, 7, jax.numpy.ones(2), mesh=mesh), bits)
    if several:
        return

    mixed = jax.make_mesh((1, 3), ("a", "b"), (AxisType.Auto, AxisType.Explicit))
    auto, fewer = Mesh(mesh.devices, ("c",)), Mesh(mesh.devices[1:], ("d",))
    for outer in (mixed, auto):
        with jax.set_mesh(outer):
            ones = jax.numpy.ones(2)
            for given in (fewer, None):
                assert_equal(ones * lrr.run_trials(scaled, key, 7, ones, mesh=given), bits)
            total = jax.grad(lambda s: lrr.run_trials(scaled, key, 7, s, mesh=mesh).sum())
            assert_equal(jax.jit(total)(ones), bits.sum(0))
    with jax.set_mesh(mixed):
        assert_equal(jax.jit(lambda p: lrr.initialize(p, 2, mesh=mesh).matrix())(problem), start)
        ones = jax.numpy.ones(2)
        with pytest.warns(UserWarning, match="not spread"):
            assert_equal(lrr.run_trials(lambda k: scaled(k, ones), key, 7, mesh=mesh), bits)

        # `fit` takes no notice of the mesh, and runs on the default device.
        watched = mock.patch.object(sweeping, "begin", on_the_last)
        with jax.default_device(jax.devices()[2]), watched:
            model = lrr.fit((rows, cols, x[rows, cols]), 2)
        assert_allclose(model.complete(), x, atol=1e-3)
    with jax.default_device(jax.devices()[2]):
        assert lrr.run_trials(scaled, key, 7, 1.0).devices() == {jax.devices()[2]}


def on_the_last(*args, begin=sweeping.begin):
    state = begin(*args)
    assert state.noise.devices() == {jax.devices()[2]}
    return state


def support_is_counted_over_all_devices():
    """Row 0 has one entry, which several devices hold a copy of."""
    i, j = (np.r_[[0] * 70, index[rows > 0], [0] * 20] for index in (rows, cols))
    problem = lrr.completion(i[mine], j[mine], x[i, j][mine], x.shape)
    start = lrr.initialize(sampled(slice(None)), 2)
    result = lrr.gradient_descent(problem, start, max_passes=1, mesh=mesh)
    assert np.flatnonzero(result.unsupported_rows).tolist() == [0]
    assert not result.unsupported_cols.any()


def epochs_have_the_same_lengths():
    """With this many observations, each epoch's length is chosen from the one before."""
    problem = sampled(np.tile(np.arange(len(rows)), 8))
    start = lrr.initialize(sampled(slice(None)), 2)
    ours, alone = (lrr.svrg(key, problem, start, max_passes=12, mesh=m) for m in (mesh, None))
    assert alone.history.passes[1] < 2  # a usual epoch takes 3
    assert_equal(ours.history, alone.history)


svrg, preconditioned = partial(lrr.svrg, key), partial(lrr.gradient_descent, precondition=True)
adam = partial(
    lrr.minimize, key, optimizer=optax.adam(1e-3), estimator=lrr.estimators.loopless_svrg()
)
# Processes only add the joining of their shares, which depends on the operator and not the solver.
cases = [(svrg, sampled), (preconditioned, sensed), (adam, measured)]
if not several:
    cases = [(preconditioned, sampled), (svrg, sensed), (preconditioned, transformed)]
found = [(solver, build, run(solver, build(mine), mesh)) for solver, build in cases]
for solver, build, ours in found[jax.process_index() :: jax.process_count()]:  # each its part
    assert_equal(ours, run(solver, build(slice(None)), None))
assert_equal(lrr.run_trials(trial, key, 7, mesh=mesh), lrr.run_trials(trial, key, 7))
inside_set_mesh()
support_is_counted_over_all_devices()
if not several:
    epochs_have_the_same_lengths()
    derivative_of_a_solution()
print("equal on", mesh.size, "devices")
