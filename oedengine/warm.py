"""`python -m oedengine.warm` compiles the kernels into Numba's disk cache, so that no later run has to."""

from oedengine.methods.gaussian import kernels
from oedengine.methods.zakai import kernels as grid_kernels

if __name__ == "__main__":
    kernels.warm()
    grid_kernels.warm()
