defaults:
  - common
  - _self_

out: null # the folder of a study, a sweep of studies or fits, or a bootstrap
run: null # another name for out
imports: null # modules that define families of your own
