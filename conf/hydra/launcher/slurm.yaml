# One Slurm job array. Add your cluster's hydra.launcher.account and partition, and gpus_per_node=1 for a GPU.
defaults:
  - submitit_slurm

name: thmm
cpus_per_task: 4
mem_gb: 4
timeout_min: 180
max_num_timeout: 3 # a job that runs out of time is queued again, and goes on from its saved pieces
setup:
  - export OMP_NUM_THREADS=${hydra.launcher.cpus_per_task}
