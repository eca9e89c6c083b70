"""Nonlinear least squares: the residuals, their losses and error bars, on the run."""
