"""Builds the CPU kernels. Without a compiler the install succeeds and runs on pure JAX."""

from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup

jaxlib = find_spec("jaxlib")
headers = [str(Path(jaxlib.origin).parent / "include")] if jaxlib and jaxlib.origin else []
vectorise = ["-fno-math-errno", "-fno-trapping-math"]  # neither changes a result

setup(
    ext_modules=[
        Extension(
            "lrr_jax.kernels._native",
            [f"lrr_jax/kernels/{name}.cc" for name in ("native", "conditional", "sort")],
            depends=["lrr_jax/kernels/support.h"],
            include_dirs=headers,
            extra_compile_args=[
                "-std=c++17",
                "-O3",
                "-g0",
                "-w",
                "-fvisibility=hidden",
                *vectorise,
            ],
            optional=True,
        )
    ]
)
