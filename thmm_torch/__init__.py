"""Threshold hidden Markov models in PyTorch."""
