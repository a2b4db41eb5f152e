"""How often tests and confidence intervals are right, on real tracks and on made-up animals."""
