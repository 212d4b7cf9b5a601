"""Iterative solvers. They take callables, yield their iterates, and know nothing of MRI."""
