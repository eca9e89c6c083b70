"""Compares L-BFGS optimizers on the kinds of work that people use them for."""
