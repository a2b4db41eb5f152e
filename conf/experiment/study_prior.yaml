# @package _global_
# For `thmm study`: the paper's normal priors on scenario 1.a. No prior at all is in study_lengths.
"null": model
rules: [paper]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior_precision: 0.1,0.01,0.001,0.0001,0.00001,0.000001
