# All shards at once on this machine. Set shards to the number of GPUs: shard k takes GPU k.
defaults:
  - joblib

n_jobs: ${oc.select:shards,1}
batch_size: 1
