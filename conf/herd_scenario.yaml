# Twelve animals with hourly fixes for 12.5 days, whose distance to a source wanders round 7 km.
rows: 3600
tracks: 12
covariate: wander
misfit: null
exposure_memory: 0.97
slope: null
animal_sd: null
duration: 0
thresholds: {all: null}
streams:
  step: {family: gamma, parameters: {mean: [0.3, 1.5], shape: [3.0, 3.0]}}
  angle: {family: vonmises, parameters: {kappa: [0.5, 2.5]}}
# Both states are left with a logit of -2. Given a threshold, that of leaving state 1 rises by 1.
baseline: [[0.880797, 0.119203], [0.119203, 0.880797]]
disturbed: [[0.731059, 0.268941], [0.119203, 0.880797]]
