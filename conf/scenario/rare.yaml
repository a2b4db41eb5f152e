# The paper's scenario with a rare disturbance: 5% of the rows.
defaults:
  - /paper_scenario@_here_
  - _self_

thresholds: {all: 38.0}
