"""Pure JAX kernels and their random streams. No I/O, no xarray."""
