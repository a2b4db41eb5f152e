defaults:
  - common
  - _self_

out: null # the folder of a study, a sweep of studies or a bootstrap
run: null # another name for out
