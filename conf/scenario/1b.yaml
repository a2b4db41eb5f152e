# The paper's scenario 1.b: one covariate and no disturbance.
defaults:
  - /paper_scenario@_here_
  - _self_

thresholds: {all: null}
