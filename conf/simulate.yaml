defaults:
  - common
  - _self_
  - scenario: demo

run: null # a saved fit to draw from, in place of the scenario
rows: null # the scenario's own
seed: 1
out: simulated.csv
overwrite: false
imports: null # modules that define families of your own
