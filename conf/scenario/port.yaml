# Twelve whales are simulated by the minute for two weeks, among three kinds of vessel and piling. They flee.
tracks: 12
days: 14
fix_minutes: 30
error_km: 0.0 # of a usual fix; 0.5 is like Argos
# A vessel's radius is radius_km * (knots / 13)^speed_power * (length / 100 m)^length_power.
radius_km: 3.0
speed_power: 1.0
length_power: 0.4
fleet: # radii of about 4.9, 3.4 and 1.0 km
  cargo: {a_day: 10, knots: [12, 20], length: [120, 280], through: [0, 0], course: 90, spread_km: 0.5}
  ferry: {a_day: 4, knots: [15, 21], length: [45, 75], through: [4, 0], course: 20, spread_km: 0.3}
  fishing: {a_day: 10, knots: [6, 10], length: [14, 30], through: [0, 3], course: null, spread_km: 5}
piling: {place: [-5, 6], radius_km: 8, hours: 4, share_of_days: 0.7, recovery_minutes: 120} # or null
whales:
  respond_minutes: 8 # the mean time within a radius before a whale takes fright
  once_chance: null # or the chance of a fright, decided once as a source comes in range
  flees: true
  recovery_minutes: 45 # without foraging, once out of range; null starts an ordinary bout of travel
  range_km: 4
