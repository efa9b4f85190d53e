"""Compares `fit` on a mesh with `fit` on one device. A script: devices are fixed at start-up.

With no arguments one process has three devices; with `address process` two have two each.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

sys.path.append(str(Path(__file__).parents[1]))
from audiences import audience, clicks

import lrr_jax as lrr

several = len(sys.argv) > 1
jax.config.update("jax_num_cpu_devices", 2 if several else 3)
if several:
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
mesh, number = jax.make_mesh((jax.device_count(),), ("any",)), jax.process_index()
warnings.simplefilter("error")

people, (pairs, _) = audience(), clicks()
users, films, values = people.ratings
cases = [
    (people.ratings, {"row_features": people.users, "col_features": people.films}, 1e-8),
    ((*pairs.T, 1 + pairs.sum(1) % 3), {"implicit": True, "rank": 8}, 1e-3),
    ((users, films, values > 11), {"max_sweeps": 5}, 1e-8),
][: 2 if several else 3]


def own(data):
    """Unequal shares, with labels of their own, and one row that both have."""
    part = [slice(703), slice(703, None)][number] if several else slice(None)
    return tuple(x[part] for x in data)


def answers(model):
    ask = model.predict_proba if model.binary else model.predict
    return ask(np.array(model.row_labels)[:, None], np.array(model.col_labels))


models = [lrr.fit(own(data), mesh=mesh, **options) for data, options, _ in cases]
for model, (data, options, tolerance) in list(zip(models, cases, strict=True))[
    number :: jax.process_count()
]:
    alone = lrr.fit(data, **options)
    assert repr(model) == repr(alone), (model, alone)
    assert_allclose(answers(model), answers(alone), atol=tolerance)
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/m.lrr")
        loaded, row = lrr.load(f"{folder}/m.lrr"), own(data)[0][300]
    assert loaded.top_k(row, 3).column.tolist() == alone.top_k(row, 3).column.tolist()
    if several:
        assert len(loaded._dataset.entries.values) == len(own(data)[0])
        with pytest.raises(ValueError, match="another process has entries"):
            loaded.top_k(data[0][0 if number else -1])
if several:
    with pytest.raises(ValueError, match="same options"):
        lrr.fit(own(people.ratings), seed=number, mesh=mesh)
    with pytest.raises(ValueError, match="same bounds"):
        lrr.fit(own(people.ratings), bounds=(0, 20 + number), mesh=mesh)
    with pytest.raises(ValueError, match="is infinite"):  # in one process, and told to the other
        lrr.fit((users, films, values + (np.inf if number else 0)), mesh=mesh)
    with pytest.raises(ValueError, match="no label of the data"):
        lrr.fit(own(people.ratings), row_features=[people.users, people.films][number], mesh=mesh)
    with pytest.raises(ValueError, match="share of process 0"):
        lrr.fit(tuple(x[: 99 * number] for x in people.ratings), mesh=mesh)
print("equal on", mesh.size, "devices")
