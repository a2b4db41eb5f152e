"""Batched optimisation, starting values, the stages of a fit and their Lightning driver."""
