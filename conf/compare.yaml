defaults:
  - common
  - _self_

run: ??? # the folder of a saved fit
plans: ??? # a YAML file of plans by name, or the same inline: '{slow:{max_knots:10}}'
animals: auto # moving, or held on their tracks
map: null # a .gpkg, .geojson or .png file, of the time lost in each cell
cell_km: null # null suits the tracks
out: plans.csv
overwrite: false
imports: null # modules that define families of your own
