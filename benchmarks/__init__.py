"""Benchmarks: `make bench`, and `make gpu-compile`. docs/performance.md explains them."""
