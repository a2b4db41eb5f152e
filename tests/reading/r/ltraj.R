# Writes ltraj.rds, laid out as adehabitatLT's as.ltraj lays it out. It needs no package.
setClass("CRS", representation(projargs = "character"))
burst <- function(id, name, first_hour) {
  date <- as.POSIXct("2024-05-14", tz = "UTC") + 3600 * (first_hour + 0:2)
  steps <- data.frame(x = 500000 + 100 * (1:3), y = 6200000, date = date, dx = c(100, 100, NA), dt = c(3600, 3600, NA))
  structure(steps, id = id, burst = name, infolocs = data.frame(depth = 1:3 + 0.5))
}
ltraj <- structure(
  list(burst("Ada", "Ada.1", 0), burst("Ada", "Ada.2", 3), burst("Bo", "Bo.1", 0)),
  class = c("ltraj", "list"), typeII = TRUE, regular = TRUE,
  proj4string = new("CRS", projargs = "+proj=utm +zone=32 +datum=WGS84")
)
saveRDS(ltraj, "ltraj.rds")
