# A herd that follows the model, and does not respond.
defaults:
  - /herd_scenario@_here_
  - _self_
