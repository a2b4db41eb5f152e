# A table that `thmm prepare` wrote.
path: ???
track: ID
time: time
