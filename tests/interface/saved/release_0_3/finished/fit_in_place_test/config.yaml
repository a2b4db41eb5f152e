data:
  path: prepared/road.csv.gz
  track: ID
  animal: auto
  time: auto
  read: null
model:
  streams:
    step: gamma
  states: 2
  transitions: ~ 1
  mixtures: 1
  threshold:
    column: distance_km
    disturbed: below
    by: null
    baseline_beyond: null
    baseline_quantile: null
    min_rows: 30
    shape: step
    by_animal: false
    lingers: false
    affects:
    - transitions
    missing: no_source
    error: null
  slopes: shared
  initial: shared
  known_states: null
  fixed: null
  forbidden: []
method: global
starts: 3
ladder:
- 20
separation: null
prior_precision: 0.0
log_beta_start: null
max_steps: 1000
test: lr
'null': auto
sources: null
alpha: 0.05
replicates: 99
bootstrap:
  replicates: 0
  unit: null
  starts: null
cutoffs: null
compare_states: null
seed: 1
device: auto
kernel: auto
precision: float64
memory_gb: 1.0
progress: false
out: fit_in_place_test
overwrite: false
# SHA-256 of the data file: e4710913eb5be24570b1b53cec423ddbdac8354a50de8b6ccf7d85c6aa9d4394
