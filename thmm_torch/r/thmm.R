# thmm_torch from R. After source(reticulate::import("thmm_torch.r")$script), call thmm$fit(...) and the rest.
# The R package thmmtorch runs this same file.
#
# Values are converted here, because reticulate's own conversion depends on its version: 1.28 turns a logical NA into
# TRUE, refuses POSIXct under NumPy 2, and leaves the tables of pandas 3 in Python.

thmm <- local({
  bridge <- reticulate::import("thmm_torch.r", convert = FALSE)
  telling_attributes <- unlist(reticulate::py_to_r(bridge$attributes))
  unit_of_suffix <- c(kmh = "km/h", km = "km", m = "m")

  # R to Python ----

  # An object's bare values and attributes. Python decides what they mean, as it does for an .rds file.
  describe <- function(x) {
    kept <- attributes(x)[intersect(names(attributes(x)), telling_attributes)]
    values <- NULL
    missing <- integer()
    if (inherits(x, "sfc_POINT")) {
      values <- as.vector(vapply(unclass(x), function(point) as.double(unclass(point)[1:2]), double(2)))
    } else if (typeof(x) == "list") {
      attributes(x) <- NULL
      values <- lapply(x, describe)
    } else if (typeof(x) %in% c("logical", "integer", "double", "character")) {
      values <- x
      attributes(values) <- NULL
      if (!is.double(values)) missing <- which(is.na(values))
      values[missing] <- vector(typeof(values), 1)
      if (is.character(values)) values <- enc2utf8(values)
    }
    list(kind = typeof(values), values = values, missing = missing - 1L, attributes = lapply(kept, describe))
  }

  table_to_python <- function(x) {
    converted <- bridge$table_from(describe(x), attr(x, "thmm_sources", exact = TRUE)$fingerprint)
    for (note in reticulate::py_to_r(reticulate::py_get_item(converted, "notes"))) message(note)
    reticulate::py_get_item(converted, "table")
  }

  # A value of the units package, in the unit that ends its option's name, or as a duration.
  without_units <- function(x, option) {
    given <- as.character(units(x))
    is_in <- function(unit) units::ud_are_convertible(given, unit)
    number_in <- function(unit) units::drop_units(units::set_units(x, unit, mode = "standard"))
    wanted <- unname(unit_of_suffix[sub(".*_", "", option)])
    if (!is.na(wanted) && !is_in(wanted)) {
      stop(option, " is in ", given, ", which cannot be converted to ", wanted, ".", call. = FALSE)
    }
    if (!is.na(wanted)) return(number_in(wanted))
    if (is_in("s")) return(as.difftime(number_in("s"), units = "secs"))
    warning("A value in ", given, " was taken as a plain number, in the unit of your column.", call. = FALSE)
    units::drop_units(x)
  }

  # The box of longitudes and latitudes that encloses a projected one. Its west exceeds its east across 180 degrees.
  box_in_degrees <- function(x) {
    crs <- sf::st_crs(x)
    if (is.na(crs) || isTRUE(sf::st_is_longlat(crs))) return(as.vector(x))
    along <- function(from, to) seq(x[[from]], x[[to]], length.out = 21)
    grid <- sf::st_as_sf(expand.grid(x = along("xmin", "xmax"), y = along("ymin", "ymax")), coords = 1:2, crs = crs)
    degrees <- sf::st_coordinates(sf::st_transform(grid, 4326))
    wrapped <- function(lon) (lon + 180) %% 360 - 180
    middle <- degrees[ceiling(nrow(degrees) / 2), 1]
    lon <- wrapped(middle + range(wrapped(degrees[, 1] - middle)))
    box <- unname(c(lon[1], min(degrees[, 2]), lon[2], max(degrees[, 2])))
    message("The projected box was taken as the one in degrees that encloses it: ", toString(round(box, 4)), ".")
    box
  }

  elements_to_python <- function(x, option = "") {
    x <- as.list(x)
    # With units, all geometry lies on a plane, and so does a box.
    if (!is.null(x[["units"]]) && inherits(x[["coverage_box"]], "bbox")) x$coverage_box <- as.vector(x$coverage_box)
    options <- if (is.null(names(x)) || grepl("_m$", option)) rep(option, length(x)) else names(x)
    Map(to_python, x, options)
  }

  to_python <- function(x, option = "") {
    if (inherits(x, "thmm_object")) return(python_object(x))
    if (is.null(x) || inherits(x, "python.builtin.object")) return(x)
    if (inherits(x, "thmm_sources")) return(bridge$prepared$sources_named(x$fingerprint))
    if (inherits(x, "sfg")) x <- sf::st_sfc(x)
    if (is.data.frame(x) || inherits(x, c("sfc", "ltraj"))) return(table_to_python(x))
    if (inherits(x, "crs")) return(to_python(x$wkt))
    if (inherits(x, "bbox")) return(as.list(box_in_degrees(x)))
    if (inherits(x, "formula")) return(paste(trimws(deparse(x)), collapse = " "))
    if (inherits(x, "units")) x <- without_units(x, option)
    if (inherits(x, c("Period", "Duration"))) x <- as.difftime(as.numeric(x), units = "secs")
    if (isS4(x)) stop("A ", class(x)[1], " cannot be passed. Convert it with sf::st_as_sf.", call. = FALSE)
    if (inherits(x, "difftime")) x <- sprintf("%.6fs", as.numeric(x, units = "secs"))
    if (inherits(x, c("POSIXt", "Date"))) x <- format(as.POSIXct(x), "%Y-%m-%dT%H:%M:%SZ", tz = "UTC")
    if (is.factor(x)) x <- as.character(x)
    if (is.matrix(x)) return(lapply(seq_len(nrow(x)), function(row) to_python(unname(x[row, ]))))
    if (is.list(x) || length(x) != 1 || !is.null(names(x))) return(elements_to_python(x, option))
    if (is.na(x)) NULL else x
  }

  # Python to R ----

  column_to_r <- function(column) {
    mode <- switch(column$kind, logical = "logical", double = , time = , duration = "double", "character")
    values <- as.vector(unlist(column$values), mode)
    values[unlist(column$missing)] <- NA
    switch(column$kind,
      time = .POSIXct(values, tz = "UTC"),
      duration = as.difftime(values, units = "secs"),
      factor = if (is.null(column$order)) factor(values) else ordered(values, unlist(column$order)),
      values
    )
  }

  table_to_r <- function(described) {
    columns <- described$columns
    table <- list2DF(stats::setNames(lapply(columns, column_to_r), sapply(columns, `[[`, "name")))
    for (name in names(described$said)) attr(table, name) <- unlist(described$said[[name]])
    # Its handle is never read, so it may be void after readRDS. It only keeps Python from forgetting the sources.
    if (!is.null(described$sources)) attr(table, "thmm_sources") <- structure(described$sources, class = "thmm_sources")
    table
  }

  to_r <- function(object) {
    described <- reticulate::py_to_r(bridge$unpacked(object))
    switch(described$kind,
      table = table_to_r(described),
      text = structure(described$value, class = if (nchar(described$value) > 200) c("thmm_text", "character")),
      plain = described$value,
      "function" = function(...) {
        value <- to_r(do.call(reticulate::py_call, c(list(object), elements_to_python(list(...)))))
        if (is.null(value)) invisible(NULL) else value
      },
      figure = structure(list(object = object), class = c("thmm_figure", "thmm_object")),
      object = structure(list(object = object), class = "thmm_object")
    )
  }

  python_object <- function(x) {
    object <- .subset2(x, "object")
    if (reticulate::py_is_null_xptr(object)) {
      stop("saveRDS cannot hold a Python object. Keep a fit with fit$save(folder), and load that.", call. = FALSE)
    }
    object
  }

  # Methods ----

  package <- to_r(reticulate::import("thmm_torch", convert = FALSE))

  draw <- function(x, ...) {
    file <- tempfile(fileext = ".png")
    on.exit(unlink(file))
    x$savefig(file, dpi = 200)
    image <- png::readPNG(file)
    margins <- graphics::par(mar = rep(0, 4))
    on.exit(graphics::par(margins), add = TRUE)
    graphics::plot.new()
    graphics::plot.window(c(0, ncol(image)), c(0, nrow(image)), asp = 1, xaxs = "i", yaxs = "i")
    graphics::rasterImage(image, 0, 0, ncol(image), nrow(image))
    invisible(x)
  }

  plot_fit <- function(x, which = NULL, ...) {
    if (is.null(which)) which <- if (nrow(x$thresholds)) "profile" else "densities"
    choices <- unlist(attribute(package$plots, "__all__"))
    draw(attribute(package$plots, match.arg(which, choices))(x, ...))
  }

  attribute <- function(x, name) to_r(reticulate::py_get_attr(python_object(x), name))
  registerS3method("$", "thmm_object", attribute)
  registerS3method("names", "thmm_object", function(x) {
    grep("^_", reticulate::py_list_attributes(python_object(x)), value = TRUE, invert = TRUE)
  })
  registerS3method("print", "thmm_object", function(x, ...) {
    cat(reticulate::py_str(python_object(x)), "\n")
    invisible(x)
  })
  registerS3method("print", "thmm_text", function(x, ...) cat(x, "\n"))
  registerS3method("print", "thmm_figure", draw)
  registerS3method("plot", "thmm_figure", draw)
  registerS3method("plot", "thmm_object", plot_fit)
  registerS3method("summary", "thmm_object", function(object, ...) object$summary())
  in_stats <- asNamespace("stats")
  registerS3method("predict", "thmm_object", function(object, newdata = NULL, ...) object$decode(newdata, ...), in_stats)
  registerS3method("residuals", "thmm_object", function(object, ...) object$residuals(...), in_stats)
  registerS3method("logLik", "thmm_object", function(object, ...) {
    # From the AIC, so that smooths count by their effective degrees of freedom.
    df <- object$aic / 2 + object$log_likelihood
    structure(object$log_likelihood, df = df, nobs = object$rows, class = "logLik")
  }, in_stats)
  registerS3method("nobs", "thmm_object", function(object, ...) object$rows, in_stats)

  package
})
