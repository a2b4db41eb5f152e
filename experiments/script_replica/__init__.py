"""The steps of the authors' simulation script, written afresh around R's own optimiser."""
