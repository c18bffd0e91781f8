"""`python -m oedengine.warm` compiles the kernels into the cache, so that no later run has to."""

from importlib import import_module

from oedengine.cache import cache_folder

# Importing a module of kernels compiles them, or loads them from the cache.
KERNELS = (
    "expressions.interpreter",
    "methods.ensemble.kernels",
    "methods.gaussian.covariance_sweeps",
    "methods.gaussian.root_sweeps",
    "objectives.kernels",
    "methods.zakai.kernels",
    "methods.zakai.stencils",
)

if __name__ == "__main__":
    for name in KERNELS:
        import_module(f"oedengine.{name}")
    import_module("oedengine.ode.workspace").compile_kernels()
    folder = cache_folder()
    print(f"Compiled code is kept in {folder}" if folder else "No folder can keep compiled code; set OED_CACHE_DIR")
