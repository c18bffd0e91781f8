"""The filter on a grid, with its adjoint, for process noise in up to three dimensions."""
