defaults:
  - common
  - _self_
  - scenario: 1a
  - trainer: null
  - experiment: null

run: null # a saved fit to draw from, in place of the scenario
rows: null # the scenario's own
tags: null # how many tracks, or with unit how many of its levels
unit: null # a column of the saved fit, such as the animal, whose tracks make one tag
threshold: null # the truth: a number, none, or either by group
datasets: 50
rules: null # [paper, score, lr]
method: null # method and test choose one rule, as in `thmm fit`
test: null
"null": auto
response: null # the kind to fit to a scenario, such as {shape: gradual}; null is the true one
search: true # false: run the tests alone
limits: false # true: record the 95% profile limits, and whether they cover the truth
starts: 50
ladder: null
separation: null
prior_precision: 0.0
log_beta_start: null
max_steps: 1000
alpha: 0.05
replicates: 199
seed: 1
shard: 0
shards: 1
batch: null # data sets fitted and saved at once; null suits the rows and the device
device: auto
kernel: auto
precision: float64
memory_gb: 1.0
progress: true
out: runs/${now:%Y-%m-%d_%H-%M-%S}
objective: null # the figure to return to a sweeper, such as detection_rate
imports: null # modules that define families of your own

hydra:
  sweep:
    dir: ${out}
