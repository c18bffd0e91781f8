"""`python -m oedengine.warm` compiles the kernels into Numba's disk cache, so that no later run has to."""

from importlib import import_module

# Importing a module of kernels compiles them, or loads them from the cache.
KERNELS = (
    "expressions.machine",
    "methods.ensemble.kernels",
    "methods.gaussian.covariance_sweeps",
    "methods.gaussian.root_sweeps",
    "methods.zakai.kernels",
    "methods.zakai.stencils",
)

if __name__ == "__main__":
    for name in KERNELS:
        import_module(f"oedengine.{name}")
