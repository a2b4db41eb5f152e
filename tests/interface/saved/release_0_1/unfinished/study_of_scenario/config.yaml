run: null
rows: null
tags: null
unit: null
threshold: null
datasets: 2
rules: null
method: null
test: null
search: true
limits: true
starts: 3
ladder:
- 20
separation: null
prior_precision: 0.0
log_beta_start:
  all:
  - 3.5
  - 0.3
max_steps: 1000
alpha: 0.05
replicates: 29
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
  rows: 360
  tracks: 12
  covariate: ships
  thresholds:
    all: 11.0
  streams:
    step:
      family: gamma
      parameters:
        mean:
        - 1.0
        - 6.0
        shape:
        - 4.0
        - 9.0
  baseline:
  - - 0.9
    - 0.1
  - - 0.1
    - 0.9
  disturbed:
  - - 0.35
    - 0.65
  - - 0.6
    - 0.4
