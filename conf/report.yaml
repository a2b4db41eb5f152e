defaults:
  - common
  - _self_

run: ??? # the folder of a saved fit
out: null # null: report.html in that folder
state_names: null # such as [resting,foraging,travelling]
