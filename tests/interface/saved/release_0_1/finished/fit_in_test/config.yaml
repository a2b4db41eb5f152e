data:
  path: tags.csv
  track: ID
  time: auto
  read: null
model:
  streams:
    step: gamma
  states: 2
  transitions: ~ ice
  threshold:
    column: distance_km
    disturbed: below
    by: null
    baseline_beyond: null
    baseline_quantile: null
    min_rows: 30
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
alpha: 0.05
replicates: 29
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
out: fit_in_test
overwrite: false
# SHA-256 of the data file: 915515d27912a47a9648411554d5ef5bcd3ebd157d1a8a4969e286183482c32e
