import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("LRR_DATA_DIR"):
        pytest.skip("set LRR_DATA_DIR to the folder of real data")
    return Path(os.environ["LRR_DATA_DIR"]).resolve()
