run: null
rows: 600
tags: null
unit: null
threshold: null
datasets: 2
rules: null
method: null
test: null
'null': auto
response: null
search: true
limits: false
starts: 3
ladder:
- 20
separation: null
prior_precision: 0.0
log_beta_start: null
max_steps: 1000
alpha: 0.05
replicates: 19
seed: 1
shards: 1
batch: 1
device: auto
kernel: auto
precision: float64
memory_gb: 1.0
progress: false
out: study_of_scenario
scenario:
  tracks: 15
  covariate: closest_km
  thresholds:
    all: 3.0
  fieldwork:
    sources: lane
    days: 10
    fix_minutes: 30
    step_minutes: 1
    range_km: 10
    ground_sd: 0
    spell_hours: 4
    knots: 13
    sites: 3
  streams:
    step:
      family: gamma
      parameters:
        mean:
        - 0.025
        - 0.1
        shape:
        - 3.0
        - 10.0
    angle:
      family: vonmises
      parameters:
        kappa:
        - 5.0
        - 100.0
  baseline:
  - - 0.9975
    - 0.0025
  - - 0.006667
    - 0.993333
  disturbed:
  - - 0.916667
    - 0.083333
  - - 0.006667
    - 0.993333
