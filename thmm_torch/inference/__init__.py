"""Tests, intervals, profiles, standard errors, decoding and checks of a fit."""
