# @package _global_
# For `thmm study`: the paper's rare disturbance at its three baseline quantiles.
"null": model

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: rare,rare_90,rare_93
