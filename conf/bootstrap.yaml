defaults:
  - common
  - _self_

run: ??? # the folder of a saved fit
replicates: 200
unit: null # a column, such as the animal, whose tracks are resampled together
starts: null # for the paper's method
seed: null # the fit's own
shard: 0
shards: 1
device: auto
progress: true
out: ${run}/bootstrap
imports: null # modules that define families of your own

hydra:
  sweep:
    dir: ${out}
