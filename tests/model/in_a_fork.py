"""Reports what calls do in forked workers. A script, since it matters when JAX starts."""

import importlib
import multiprocessing
from pathlib import Path

import jax
import numpy as np

import lrr_jax as lrr
from lrr_jax import fit
from lrr_jax.kernels import fork

table = np.outer([1.0, 2, 3, 4, 5, 6], [1.0, 3, 2, 5, 4])
table[3, 2] = np.nan


def report(name, call):
    def work():
        try:
            print(f"{name}: {call():.1f}", flush=True)
        except RuntimeError as error:
            print(f"{name}: {'spawn' if 'spawn' in str(error) else error}", flush=True)

    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    worker.join(60)
    worker.kill()


report("before JAX starts", lambda: fit(table, 1).predict(3, 2))
key = jax.random.key(0)
report("imported after the fork", lambda: importlib.reload(fork).refuse_if_forked())

model = lrr.load(Path(__file__).parents[1] / "fixtures/model-v1.lrr")
problem = lrr.completion([0], [0], [1.0], (1, 1))
report("predict", lambda: np.isfinite(model.predict(model.row_labels[0], model.col_labels[0])))
report("transform", lambda: model.transform(np.asarray(model.complete())))
report("fit", lambda: fit(table))
report("initialize", lambda: lrr.initialize(problem, 1))
report("run_trials", lambda: lrr.run_trials(jax.random.normal, key, 2))
