"""The sparse solvers, one to a file."""
