defaults:
  - common
  - _self_
  - scenario: demo # simulated and fitted when there is no data.path
  - data: null
  - model: null
  - trainer: null
  - experiment: null

data:
  path: null
  track: null
  animal: auto
  time: auto
  read: null
model:
  streams: null
  states: null # 3, or the scenario's
  transitions: "~ 1"
  mixtures: 1
  threshold:
    column: null # null: a plain HMM
    disturbed: above
    by: null
    baseline_beyond: null
    baseline_quantile: null
    min_rows: 30
    shape: step
    by_animal: false
    lingers: false
    affects: [transitions]
    missing: no_source
    error: null
  zones: null # in place of a threshold, a list such as [{name: ships, radius: "~ log(sog)"}]
  slopes: shared
  initial: shared
  known_states: null
  fixed: null
  forbidden: []
method: global
starts: 100
ladder: null
separation: null
prior_precision: 0.0
log_beta_start: null
max_steps: 1000
test: auto
"null": auto
sources: null # for a table that `thmm prepare` did not write
alpha: 0.05
replicates: 199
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
progress: true
out: runs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false
objective: null # the figure to return to a sweeper, such as bic
callbacks: null # by any names, each with its _target_
logger: null # likewise
imports: null # modules that define families of your own

hydra:
  sweep:
    dir: ${out}
