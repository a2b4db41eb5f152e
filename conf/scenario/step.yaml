# Twenty animals that respond within 3 km, where the logit of leaving state 1 rises by 2.
defaults:
  - /herd_scenario@_here_
  - _self_

rows: 6000
tracks: 20
thresholds: {all: 3.0}
disturbed: [[0.5, 0.5], [0.119203, 0.880797]]
