"""Batched optimisation, starting values and the stages of a fit."""
