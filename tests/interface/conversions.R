
# Runs after the page's code, which made `tracks` and `fit`.
stopifnot(
  is.data.frame(fit$thresholds), identical(fit$thresholds$detected, TRUE),
  abs(fit$radius(list(speed_knots = 13))$estimate / 3 - 1) < 0.15,
  nrow(fit$decode()) == nrow(tracks), is.character(fit$methods()),
  identical(summary(fit), fit$summary()), all.equal(AIC(fit), fit$aic), is.data.frame(residuals(fit)),
  isTRUE(all.equal(BIC(fit), fit$bic)), nobs(fit) == nrow(tracks),
  identical(predict(fit), fit$decode()), nrow(predict(fit, tracks[1:50, ])) == 50
)
pdf("plot.pdf", compress = FALSE)
plot(fit)
invisible(dev.off())
stopifnot(any(grepl("/Subtype /Image", readLines("plot.pdf", warn = FALSE), useBytes = TRUE)))
saveRDS(fit, "fit.rds")
stopifnot(grepl("fit$save", tryCatch(summary(readRDS("fit.rds")), error = conditionMessage), fixed = TRUE))

given <- data.frame(
  x = sin(1:60) + rep(c(0, 5), each = 30),
  count = c(NA, 2:60),
  flag = c(TRUE, NA, rep(FALSE, 58)),
  label = c("NA's", "\u00e9", NA, rep("b", 57)),
  sex = factor(c(NA, rep(c("m", "f"), length.out = 59))),
  time = as.POSIXct("2024-03-09 20:00", tz = "America/Toronto") + 3600 * 0:59,
  day = as.Date("2024-01-01") + c(NA, 1:59)
)
plain <- thmm$fit(given, streams = c(x = "normal"), states = 1, starts = 2, track = NA, progress = FALSE)
back <- plain$data
stopifnot(
  identical(back$x, given$x), identical(back$count, as.numeric(given$count)), identical(back$flag, given$flag),
  identical(back$label, given$label), identical(back$sex, given$sex),
  identical(as.numeric(back$time), as.numeric(given$time)), identical(as.Date(back$day), given$day),
  plain$tracks == 1, is.null(plain$bootstrap_limits), nrow(plain$thresholds) == 0, "estimate" %in% names(plain$thresholds)
)

fixes <- data.frame(id = "a", time = given$time, lon = seq(10, 11, length.out = 60), lat = 60)
stopifnot(nrow(thmm_prepare(fixes, interval = as.difftime(2, units = "hours"), min_rows = 5, quiet = TRUE)) == 30)

daily <- thmm_fit(given, streams = c(x = "normal"), states = 2, starts = 2, transitions = ~ cosinor(hour(time), 24))
stopifnot(any(grepl("cos", coef(daily)$name)))

bout <- data.frame(lon = -40.06, lat = 45.05, start = tracks$time[seq(10, 430, 35)], duration = "3h")
sources <- list(thmm$Source("raw/ais.csv", name = "ships"), thmm$Source(bout, name = "piling"))
both <- thmm_prepare("raw/fixes.csv", interval = "1h", sources = sources, quiet = TRUE)
zones <- list(thmm$Zone("ships", radius = ~ log(SOG)), list(name = "piling", min_rows = 10))
zoned <- thmm_fit(both, list(step = "gamma"), track = "ID", states = 2, threshold = zones, starts = 4, test = "none")
stopifnot(
  identical(zoned$thresholds$group, c("ships", "piling")),
  identical(unique(suppressWarnings(zoned$impact(by = "zone"))$zone), c("ships", "piling")),
  diff(zoned$radius(data.frame(SOG = c(10, 20)), zone = "ships")$estimate) > 0,
  nrow(zoned$compare(list(none = list(traffic = 0, where = "input = ships")), animals = "held")) == 2
)

plot(plain)
stopifnot(identical(thmm_load("whales")$thresholds, fit$thresholds))

refusal <- tryCatch(thmm_fit(given, streams = list(stepp = "gamma")), error = conditionMessage)
stopifnot(grepl("has no column 'stepp'", refusal))
cat("All conversions hold\n")
