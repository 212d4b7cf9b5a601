"""Bilevel training of the regulariser."""
