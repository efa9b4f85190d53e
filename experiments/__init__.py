"""The paper's figures and the benchmarks."""
