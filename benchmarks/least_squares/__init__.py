"""Compares `least_squares` with its peers, in accuracy and in time."""
