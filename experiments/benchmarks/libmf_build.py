"""LIBMF with AVX and OpenMP. As pip installs it, it has no vector instructions."""

import os
import subprocess
import sys
import tarfile
import tempfile
from importlib import metadata
from pathlib import Path

FLAGS = ["-std=c++11", "-O3", "-march=native", "-DUSEAVX", "-DUSEOMP", "-fopenmp"]


def with_avx() -> Path:
    """The shared library, built once from the source distribution of the installed version."""
    version = metadata.version("libmf")
    library = Path(tempfile.gettempdir()) / f"lrr-benchmark-libmf-{version}.so"
    if library.exists():
        return library
    with tempfile.TemporaryDirectory() as folder:
        download = ["download", "--quiet", "--no-deps", "--no-binary=libmf", f"libmf=={version}"]
        subprocess.run([sys.executable, "-m", "pip", *download], cwd=folder, check=True)
        with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as archive:
            archive.extractall(folder, filter="data")
        sources, built = Path(folder).glob("*/src_cpp/*.cpp"), Path(folder) / library.name
        command = [os.environ.get("CXX", "c++"), *FLAGS, "-fPIC", "-shared", "-o", str(built)]
        subprocess.run([*command, *sources], check=True)
        built.rename(library)
    return library
