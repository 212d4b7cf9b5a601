"""MRI numerics on tensors: NUFFT, encoding, noise, coils, GRAPPA, density."""
