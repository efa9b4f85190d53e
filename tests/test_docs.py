"""The code in the manual runs as it stands."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import lrr_jax as lrr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    page.name: re.findall(
        r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    for page in PAGES
}
SCRIPT = re.compile(r"# (\w+\.py)\n")  # opens a block for two processes
SCRIPTS = {m[1]: x for blocks in BLOCKS.values() for x in blocks if (m := SCRIPT.match(x))}


@pytest.mark.pages
@pytest.mark.parametrize("name", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_blocks_of_a_page_run_in_order(name, as_a_user):
    """In this process, to reuse its compiled programs."""
    code = "\n".join(x for x in BLOCKS[name] if not SCRIPT.match(x))
    exec(compile(code, name, "exec"), {"__name__": "page"})


@pytest.mark.pages
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_runs_in_two_processes(name, in_processes, address):
    for output in in_processes(*(["-c", SCRIPTS[name], address, "2", x] for x in "01")):
        assert re.search(r"e-0\d|converged", output)


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {lrr.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {lrr.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    said = subprocess.check_output([sys.executable, "-m", "lrr_jax.cli", "--version"], text=True)
    assert said.startswith(f"lrr {lrr.__version__}\nkernels: {lrr.backend()} ")
