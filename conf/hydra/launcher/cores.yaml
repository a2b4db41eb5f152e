# A process for each core of this machine. With a lower n_jobs, joblib shares the cores out as threads.
defaults:
  - joblib

n_jobs: -1
batch_size: 1
