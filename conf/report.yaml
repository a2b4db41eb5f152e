defaults:
  - common
  - _self_

run: ??? # the folder of a saved fit
impact_of: null # another table, such as one of other animals, whose cost in time to work out
plans: null # to forecast, as in `thmm compare`
animals: auto
out: null # null: report.html in that folder
title: null # the page's heading
labels: null # for columns and groups, such as {max_dep: 'dive depth (m)', ais: ferries}
state_names: null # such as [resting,foraging,travelling]
imports: null # modules that define families of your own
