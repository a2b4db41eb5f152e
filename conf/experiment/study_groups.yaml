# @package _global_
# For `thmm study`: the paper's scenarios with two groups.
"null": model

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: 2a,2b,2c
