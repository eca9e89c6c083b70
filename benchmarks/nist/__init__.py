"""Compares solvers, at their defaults, on NIST's certified nonlinear regressions."""
