# A row is disturbed with chance 1 / (1 + (distance / 3)^2).
defaults:
  - /scenario/step@_here_
  - _self_

slope: 2.0
