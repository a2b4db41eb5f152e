"""Emission families, transitions, the threshold gate, the THMM module and simulation."""
