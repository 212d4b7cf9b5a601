"""Reconstruction methods: data in, image out."""
