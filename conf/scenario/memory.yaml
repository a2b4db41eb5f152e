# Steps are correlated within a state.
defaults:
  - /herd_scenario@_here_
  - _self_

misfit: memory
