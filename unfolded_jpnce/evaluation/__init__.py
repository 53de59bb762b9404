"""Bounds, sweeps, benchmarks and figures."""
