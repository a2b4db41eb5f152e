# The paper's scenario 2.c: two groups and no disturbance.
defaults:
  - /paper_scenario@_here_
  - _self_

thresholds: {"1": null, "2": null}
