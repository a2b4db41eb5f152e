# The port with one lane, and a ship every three hours. Within 3 km, whales start to travel, but do not flee.
tracks: 15
days: 10
fix_minutes: 30
error_km: 0.0
radius_km: 3.0 # at 13 knots
speed_power: 1.0
fleet:
  cargo: {a_day: 8, knots: [13, 13]}
whales: {respond_minutes: 12, once_chance: null, flees: false, recovery_minutes: null, range_km: 4}
