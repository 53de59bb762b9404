"""Sweeps, benchmarks and figures."""
