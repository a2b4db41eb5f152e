# The paper's scenario 2.a: two groups, each with its own threshold.
defaults:
  - /paper_scenario@_here_
  - _self_

thresholds: {"1": 21.0, "2": 30.0}
