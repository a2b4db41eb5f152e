"""What every plot shares, and the picture of a prepared table. It needs no torch, so `thmm prepare` starts quickly."""
