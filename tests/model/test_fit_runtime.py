"""`fit` among JAX's settings, failures, forks and the caller's memory."""

import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from tables import SHAPE, draw, rms, triples

import lrr_jax as lrr
from lrr_jax.kernels import program_cache
from lrr_jax.model.engine import programs

TABLE, _, TRUTH = draw()


def test_a_failure_to_compile_is_not_remembered(monkeypatch):
    monkeypatch.setattr(program_cache, "_kept", {})
    failing = mock.patch("jax._src.compiler.compile_or_get_cached", side_effect=MemoryError("once"))
    with failing, pytest.raises(MemoryError, match="once"):
        lrr.fit(TABLE)
    assert rms(lrr.fit(TABLE).predict(*np.indices(SHAPE)) - TRUTH) < 0.2


def test_a_scope_reaches_the_compiler_although_the_size_was_seen():
    lrr.fit(TABLE)

    def report(*_):
        raise LookupError(f"rank promotion: {jax.numpy_rank_promotion.value}")

    reporting = mock.patch.object(programs, "first_state", report)
    with jax.numpy_rank_promotion("warn"), reporting, pytest.raises(LookupError, match="warn"):
        lrr.fit(TABLE)


@pytest.mark.parametrize("form", ["array", "frame", "triples"])
def test_a_model_shares_no_memory_with_its_caller(form):
    table, labels, cells = TABLE.copy(), np.arange(SHAPE[0]), [x.copy() for x in triples(TABLE)]
    frame = pd.DataFrame(table, pd.Index(labels, copy=False), copy=False)
    data = {"array": table, "frame": frame, "triples": tuple(cells)}[form]
    model = lrr.fit(data)
    before, filled = np.array(model.complete()), model.transform(table[:2])
    frame.index.name = "renamed"
    for buffer in (table, labels, filled, *cells):
        buffer[:] = 0
    assert np.array_equal(model.complete(), before)
    assert (list(model.row_labels), model.row_labels.name) == (list(range(SHAPE[0])), None)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork by default")
@pytest.mark.slow
def test_a_forked_worker_works_or_says_to_spawn():
    script = Path(__file__).with_name("in_a_fork.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout.splitlines() == [
        "before JAX starts: 8.0",
        "imported after the fork: spawn",
        "predict: 1.0",
        *(f"{name}: spawn" for name in ("transform", "fit", "initialize", "run_trials")),
    ], done.stderr
