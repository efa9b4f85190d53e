name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]  # the oldest JAX that we support, and the newest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run

  kernels:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm  # GCC 12, and Clang 14 as a package
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        compiler:
          - { c: gcc, cxx: g++, signature: GCC }
          - { c: clang-14, cxx: clang++-14, signature: clang }
        vector-bytes: [16, 32, 64]  # 64 falls back to 32 on a runner without AVX-512
    env:
      CC: ${{ matrix.compiler.c }}
      CXX: ${{ matrix.compiler.cxx }}
      CPPFLAGS: -DLRR_MAX_VECTOR_BYTES=${{ matrix.vector-bytes }}
    steps:
      - uses: actions/checkout@v4
      - run: apt-get update && apt-get install --yes clang-14
      - run: pip install --editable . pytest
      - name: Check that this compiler built the kernels, as a failed build installs without them
        run: |
          readelf -p .comment lrr_jax/kernels/_native*.so | grep ${{ matrix.compiler.signature }}
          python -c "import lrr_jax; assert lrr_jax.backend() == 'native'"
      - run: pytest tests/kernels tests/test_package.py

  lowest-versions:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install uv && uv venv
      - run: uv pip install --resolution lowest-direct --editable '.[test]'
      - run: .venv/bin/pytest --numprocesses=auto --dist=worksteal
