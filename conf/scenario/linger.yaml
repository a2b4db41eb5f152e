# The response lasts 12 rows after the exposure.
defaults:
  - /scenario/step@_here_
  - _self_

duration: 12
exposure_memory: 0.9
