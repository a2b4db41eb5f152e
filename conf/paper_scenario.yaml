# What all of the paper's scenarios share.
rows: 10000
tracks: 1
covariate: wave
baseline_quantile: 0.1
streams:
  y: {family: gamma, parameters: {mean: [1.0, 4.0, 10.0], shape: [1.5, 10.0, 12.0]}}
baseline: [[0.9, 0.05, 0.05], [0.05, 0.9, 0.05], [0.05, 0.05, 0.9]]
disturbed: [[0.9, 0.05, 0.05], [0.15, 0.7, 0.15], [0.15, 0.15, 0.7]]
