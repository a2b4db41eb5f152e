# Each animal has its own transitions and its own usual distance.
defaults:
  - /herd_scenario@_here_
  - _self_

misfit: personality
