# Each animal's transitions wander over days.
defaults:
  - /herd_scenario@_here_
  - _self_

misfit: drift
