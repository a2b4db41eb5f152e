defaults:
  - common
  - _self_

run: ??? # the folder of a saved fit
data:
  path: null # null: the fitted data
  read: null
residuals: false
out: decoded.csv
overwrite: false
imports: null # modules that define families of your own
