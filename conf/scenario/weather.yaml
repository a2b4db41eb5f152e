# All animals meet the same ships and, independently, the same spells of weather.
defaults:
  - /herd_scenario@_here_
  - _self_

misfit: weather
rows: 7200
