streams:
  step: gamma
  angle: vonmises
  max_dep: gamma
states: 3
transitions: "~ dtoshore"
threshold:
  column: distance_km
  disturbed: below
  by: noland
  baseline_beyond: 77.396 # the 0.60 quantile
