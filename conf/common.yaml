# Hydra's own folders and logs are off: a command writes to its `out` and nowhere else.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweeps/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
  job:
    chdir: false
  help:
    template: |
      usage: thmm ${hydra.job.config_name} [key=value ...] [-m]
      With -m, comma-separated values make a sweep. docs/commands.md explains every option.

      == Choices, as group=name ==
      $APP_CONFIG_GROUPS
      == Options and their values ==
      $CONFIG
