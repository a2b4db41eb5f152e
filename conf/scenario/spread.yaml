# Each animal has its own threshold, lognormal round 3 km.
defaults:
  - /scenario/step@_here_
  - _self_

animal_sd: 0.6
