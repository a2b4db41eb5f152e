# The paper's rare disturbance, fitted with 93% of the rows forced to baseline.
defaults:
  - rare
  - _self_

baseline_quantile: 0.93
