# Steps are 1.3 times as long within 3 km, and the transitions do not change.
defaults:
  - /scenario/step@_here_
  - _self_

disturbed: null
streams:
  step: {disturbed: {mean: [0.39, 1.95]}}
