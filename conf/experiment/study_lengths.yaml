# @package _global_
# For `thmm study`: the paper's scenarios 1.a and 1.b at its four lengths.
"null": model

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario: 1a,1b
      rows: 1000,3000,5000,10000
