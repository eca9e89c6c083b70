"""Compare solvers on CUTEst problems."""
