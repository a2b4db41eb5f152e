streams:
  step: gamma
  angle: vonmises
