# Steps and turns against moving sources, in a table that `thmm prepare` wrote.
streams:
  step: gamma
  angle: vonmises
zones:
  - radius: "~ 1" # or "~ log(speed_knots)", if their speeds differ
# This serves instead if the table brings no sources, or if one of its options is given.
threshold:
  column: closest_km
  disturbed: below
