"""Streaming reconstruction of 3D non-Cartesian MRI with a weakly convex ridge regulariser."""

__version__ = "0.1.0"
