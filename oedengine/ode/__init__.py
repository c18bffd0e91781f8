"""The solver of ordinary differential equations, for one small model and many draws. `solver.Solver` is its door."""
