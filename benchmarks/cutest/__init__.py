"""Compare L-BFGS solvers on unconstrained CUTEst problems."""
