# Transitions and distance both follow the time of day.
defaults:
  - /herd_scenario@_here_
  - _self_

misfit: daily
