# Real R objects mean through reticulate what they mean in an .rds file. Its argument is the folder of the fixtures.
library(reticulate)
source(import("thmm_torch.r")$script)
folder <- commandArgs(TRUE)
source(file.path(folder, "objects.R"))
saved <- file.path(folder, "objects.rds")

oslo <- list(timezone = "Europe/Oslo")
prepare <- function(...) suppressMessages(thmm$prepare(..., quiet = TRUE))
expect_same <- function(found, right) stopifnot(all.equal(found, right, check.attributes = FALSE, tolerance = 1e-6))
refusal <- function(code) tryCatch(code, error = conditionMessage, warning = conditionMessage)

plain <- prepare(fixes)
stopifnot(format(plain$time[1], "%d %H") == "19 23", nrow(plain) == 6)
for (container in containers) expect_same(prepare(container, read = oslo), plain)
unzoned <- transform(containers$midnight, Date = as.POSIXct("2024-01-20"))
expect_same(prepare(unzoned, read = oslo), plain)

ltraj <- file.path(folder, "ltraj.rds")
expect_same(prepare(readRDS(ltraj), keep = "depth"), prepare(ltraj, keep = "depth"))
bout <- data.frame(lon = 10, lat = 60, start = times[2], duration = as.difftime(2, units = "hours"))
piling <- prepare(fixes, sources = list(thmm$Source(bout, name = "piling", drop_where = "lat < 50")))
stopifnot(identical(which(!is.na(piling$distance_km)), 2:3))

py_run_string("
from thmm_torch.reading.table import read_table
from thmm_torch.preparation.scenes import find_sources
def read(data, **options): return read_table(data, options).frame
def sources_of(data): return getattr(find_sources(data), 'fingerprint', 'lost' if 'sources' in data.attrs else 'none')
")
python <- structure(list(object = import_main(convert = FALSE)), class = "thmm_object")
passed <- suppressMessages(python$read(columns))
stopifnot(
  identical(passed, python$read(saved, sheet = "columns")),
  identical(passed$age, columns$age), identical(passed$flag, columns$flag), all(is.na(passed$empty)),
  identical(passed$dive, as.difftime(c(60, 150, NA), units = "secs")), nrow(python$read(points[1, ])) == 1
)

# The fixes are 0.558 km apart, and 0.3 m/s is 1.08 km/h.
expect_same(prepare(fixes, max_speed_kmh = units::set_units(0.3, "m/s")), plain)
expect_same(prepare(fixes, interval = units::set_units(120, "min")), prepare(fixes, interval = "2h"))
expect_same(prepare(data.frame(fixes[1:2], x = utm[, 1], y = utm[, 2]), crs = st_crs(32632)), plain)
stopifnot(grepl("cannot be converted to km/h", refusal(prepare(fixes, max_speed_kmh = units::set_units(1, "m")))))

for (zone in c("GMT+2", "UTC-3", "UTC-09:00", "IST-5:30", "<+03>-3", "Etc/GMT+4", "EST5EDT", "CET-1CEST,M3.5.0,M10.5.0/3")) {
  for (day in c("2024-01-20", "2024-07-20")) {
    zoned <- data.frame(animal = "a", lon = 10 + 1:4 / 100, lat = 60)
    zoned$time <- strptime(paste0(day, " 0", 1:4, ":00"), "%Y-%m-%d %H:%M", tz = zone)
    if (any(as.numeric(prepare(zoned)$time) != as.numeric(as.POSIXct(zoned$time)))) stop("wrong in ", zone)
  }
}

# This box holds the first four fixes.
corners <- c(xmin = utm[[1, 1]] - 100, ymin = utm[[1, 2]] - 500, xmax = utm[[4, 1]] + 100, ymax = utm[[4, 2]] + 500)
box <- st_bbox(corners, crs = st_crs(32632))
stopifnot(nrow(prepare(fixes, sources = data.frame(lon = 10, lat = 60.1), coverage_box = box)) == 4)
planar <- data.frame(fixes[1:2], x = utm[, 1], y = utm[, 2])
stopifnot(nrow(prepare(planar, units = "m", sources = planar[1, c("x", "y")], coverage_box = box)) == 4)

import("warnings")$filterwarnings("ignore", "1 of the 3 features") # one road is only planned
beside <- function(road, coast) prepare(points, sources = road, land = coast, source_columns = list(id = "name"))
from_files <- beside(file.path(folder, "road.rds"), file.path(folder, "coast.rds"))
table <- beside(layers$road, layers$coast) # of two tables with the same numbers, the later is recognised
expect_same(table, from_files)

# Each of two tables keeps its own sources, whatever is done to it.
other <- prepare(fixes, sources = data.frame(lon = 10, lat = 60.1))
sexes <- data.frame(animal = "a", sex = "f")
changes <- alist(
  x, x[-1, ], x[2:4, rev(names(x))], `$<-`(x, "z", 1), subset(x, lon > 10.02), transform(x, z = 1), within(x, z <- 1),
  merge(x, sexes), merge(sexes, x), cbind(x, z = 1), cbind(z = 1, x), rbind(x[1:2, ], x[4:6, ]), na.omit(x),
  do.call(rbind, split(x, x$lon > 10.03)), tibble::as_tibble(x), dplyr::filter(x, lon > 10.02),
  dplyr::mutate(dplyr::group_by(x, ID), z = mean(lon)), dplyr::left_join(sexes, x, by = "animal"),
  dplyr::arrange(dplyr::select(x, !step), -lon), dplyr::bind_rows(x[1:2, ], x[4:6, ]),
  st_as_sf(x, coords = c("lon", "lat"), crs = 4326), unserialize(serialize(x, NULL))
)
for (x in list(table, other)) for (change in changes) {
  if (python$sources_of(eval(change)) != attr(x, "thmm_sources")$fingerprint) stop("lost in ", deparse(change))
}
stopifnot(python$sources_of(transform(plain, distance_km = lon - 10)) == "none")
stopifnot(python$find_sources(plain, attr(table, "thmm_sources"))$fingerprint == python$sources_of(table))
saveRDS(table, "table.rds")
expect_same(python$read("table.rds")$distance_km, table$distance_km)
rm(table, x)
invisible(gc())
py_run_string("import thmm_torch.r.prepared as prepared; prepared._known.clear()")  # as in a new R session
stopifnot(python$sources_of(readRDS("table.rds")) == "lost")
cat("All objects hold\n")
