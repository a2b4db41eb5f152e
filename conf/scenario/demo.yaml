# Narwhal-like tracks past ships. The states are the paper's estimates, and the baseline is its plain HMM at the mean
# distance to shore. The disturbed regime has its reported changes: less directed travel, more deep diving.
rows: 8000
tracks: 100
covariate: ships
thresholds: {all: 6.0}
streams:
  step: {family: gamma, parameters: {mean: [0.99, 1.32, 2.57], shape: [2.23, 3.0, 13.0]}}
  angle: {family: vonmises, parameters: {kappa: [0.65, 1.25, 6.67]}}
  max_dep: {family: gamma, parameters: {mean: [37.24, 354.06, 43.85], shape: [1.29, 5.17, 1.18]}}
baseline: [[0.78, 0.10, 0.12], [0.12, 0.80, 0.08], [0.08, 0.09, 0.83]]
disturbed: [[0.64, 0.33, 0.03], [0.12, 0.80, 0.08], [0.23, 0.23, 0.54]]
