"""The solvers that are trained networks."""
