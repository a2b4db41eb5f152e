"""Tables as tensors: tracks, formulas and exposure."""
