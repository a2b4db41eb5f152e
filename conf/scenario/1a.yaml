# The paper's scenario 1.a: one covariate with a threshold.
defaults:
  - /paper_scenario@_here_
  - _self_

thresholds: {all: 21.0}
