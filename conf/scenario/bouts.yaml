# The longer an animal has been in a state, the less likely it is to leave.
defaults:
  - /herd_scenario@_here_
  - _self_

misfit: bouts
