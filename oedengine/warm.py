"""`python -m oedengine.warm` compiles the kernels into Numba's disk cache, so that no later run has to."""

from importlib import import_module

# Importing a module of kernels compiles them, or loads them from the cache.
KERNELS = (
    "ensemble.kernels",
    "gaussian.covariance_sweeps",
    "gaussian.root_sweeps",
    "zakai.kernels",
    "zakai.stencils",
)

if __name__ == "__main__":
    for name in KERNELS:
        import_module(f"oedengine.methods.{name}")
