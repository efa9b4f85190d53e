"""JAX 0.10.2 on a CPU miscompiles a product that it fuses with a sum, from row 16,384 on.

See jax-ml/jax#39103. The fault shows at rank 3, where no program of ours may hold such a fusion.
"""

import re
from pathlib import Path

import jaxlib
import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(jaxlib.__version__ != "0.10.2", reason="only that version has the fault"),
]
FIRST_WRONG_ROW = 16_384


def risky_fusions(program):
    for name in re.findall(r"calls=(%[\w.-]+).*__ynn_fusion", program):
        body = re.search(rf"^{re.escape(name)} .*?^}}", program, re.M | re.S)[0]
        sides = re.findall(r"\d+", " ".join(re.findall(r"\[([\d,]*)\]", body)))
        if " dot(" in body and " reduce(" in body and max(map(int, sides)) > FIRST_WRONG_ROW:
            yield body


@pytest.mark.parametrize("part", ["known_fault", "solvers", "fits"])
def test_only_the_known_fault_holds_the_fusion(part, tmp_path, monkeypatch, in_processes):
    flags = f"--xla_dump_to={tmp_path} --xla_dump_hlo_as_text"
    monkeypatch.setenv("XLA_FLAGS", f"{flags} --xla_backend_optimization_level=0")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    in_processes([Path(__file__).with_name("at_risky_sizes.py"), part])
    programs = [path.read_text() for path in tmp_path.glob("*after_optimizations.txt")]
    assert programs
    found = [body for program in programs for body in risky_fusions(program)]
    assert bool(found) == (part == "known_fault"), "\n".join(found)
