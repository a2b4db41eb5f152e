
# Runs after the page's code, which made `tracks` and `fit`.
stopifnot(
  is.data.frame(fit$thresholds), identical(fit$thresholds$detected, c(FALSE, TRUE)),
  fit$thresholds$lower[2] < 4, fit$thresholds$upper[2] > 4,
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

plot(plain)
stopifnot(identical(thmm_load("my_fit")$thresholds, fit$thresholds))

refusal <- tryCatch(thmm_fit(given, streams = list(stepp = "gamma")), error = conditionMessage)
stopifnot(grepl("has no column 'stepp'", refusal))
cat("All conversions hold\n")
