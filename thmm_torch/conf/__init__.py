"""Hydra finds its configs here as a package."""
