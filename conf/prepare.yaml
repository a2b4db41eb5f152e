# docs/prepare.md explains every option.
defaults:
  - common
  - _self_

data:
  path: ???
  track: auto
  time: auto # one column, or [date, time of day]
  read: null
lon: auto
lat: auto
x: auto
y: auto
crs: null
units: null
keep: []
drop_where: [] # such as ["Residual > 35"]

deployments: null # a table of each animal's start and end
interval: null # such as 30min
skip_first: null
max_speed_kmh: null
max_gap: null # three intervals
min_rows: 3
align: first
method: linear
location_class: auto
location_error_m: null
error_ellipse: auto # or [semi-major axis, semi-minor axis, orientation]

sensor: null
summaries: null # such as summaries.max_dep=max:depth
sensor_columns:
  track: auto
  time: auto
sensor_read: &reader
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  layer: null
  column_names: null
  header_row: null
  missing: null
  dayfirst: null
  timezone: null
  time_format: null
deployments_read: *reader

sources: null # files, or for each its own options, as in [{path: ais.csv, name: ships, max_gap: 3h}]
source_columns:
  id: auto
  time: auto
  start: auto # when a fixed source comes
  end: auto # and goes
  duration: auto # in place of an end
  lon: auto
  lat: auto
  x: auto
  y: auto
source_keep: [] # the nearest source's own columns
source_read: *reader
source_crs: null
source_drop_where: [] # such as ["length < 20"]
source_static: null # a table with a row for each source
source_events: false # each row is an instant, such as a shot
source_max_gap: auto # 1 h, or three of the source's own intervals
source_window: 30s
source_max_speed_kmh: null # 150 for AIS
source_max_silence: auto
coverage: null
coverage_box: null
max_distance_km: null
unknown_exposure: drop
land: null
land_crs: null
land_layer: null

quiet: false
out: prepared.csv
overwrite: false
