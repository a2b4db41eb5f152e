# thmm_torch from R. After source(reticulate::import("thmm_torch.r")$script), call thmm$fit(...) and the rest.
#
# Values are converted here, because reticulate's own conversion depends on its version: 1.28 turns a logical NA into
# TRUE, refuses POSIXct under NumPy 2, and leaves the tables of pandas 3 in Python.

thmm <- local({
  bridge <- reticulate::import("thmm_torch.r", convert = FALSE)

  column_to_python <- function(values, name) {
    if (is.list(values) && !inherits(values, "POSIXlt") || !is.null(dim(values))) {
      stop("Column '", name, "' is a list or a matrix. Give each value a plain column, or drop it.", call. = FALSE)
    }
    missing <- which(is.na(values))
    if (inherits(values, c("POSIXt", "Date"))) {
      kind <- "time"
      values <- as.numeric(as.POSIXct(values))
    } else if (is.factor(values) || inherits(values, "integer64")) {
      kind <- "factor"
      values <- as.character(values)
    } else {
      values <- as.vector(unclass(values))
      kind <- typeof(values)
    }
    values[missing] <- vector(typeof(values), 1)
    if (is.character(values)) values <- enc2utf8(values)
    list(name = enc2utf8(name), kind = kind, values = values, missing = missing - 1L)
  }

  to_python <- function(x) {
    if (inherits(x, "thmm_object")) return(.subset2(x, "object"))
    if (is.null(x) || inherits(x, "python.builtin.object")) return(x)
    if (is.data.frame(x)) return(bridge$frame_from(unname(Map(column_to_python, x, names(x)))))
    if (inherits(x, "formula")) return(paste(trimws(deparse(x)), collapse = " "))
    if (inherits(x, "difftime")) return(paste0(format(as.numeric(x, units = "secs"), scientific = FALSE), "s"))
    if (inherits(x, c("POSIXt", "Date"))) x <- format(as.POSIXct(x), "%Y-%m-%dT%H:%M:%SZ", tz = "UTC")
    if (is.factor(x)) x <- as.character(x)
    if (is.matrix(x)) return(lapply(seq_len(nrow(x)), function(row) to_python(unname(x[row, ]))))
    if (is.list(x) || length(x) != 1 || !is.null(names(x))) return(lapply(x, to_python))
    if (is.na(x)) NULL else x
  }

  column_to_r <- function(column) {
    mode <- switch(column$kind, logical = "logical", double = , time = "double", "character")
    values <- as.vector(unlist(column$values), mode)
    values[unlist(column$missing)] <- NA
    switch(column$kind, time = .POSIXct(values, tz = "UTC"), factor = factor(values), values)
  }

  to_r <- function(object) {
    described <- reticulate::py_to_r(bridge$unpacked(object))
    switch(described$kind,
      table = list2DF(stats::setNames(lapply(described$columns, column_to_r), sapply(described$columns, `[[`, "name"))),
      text = structure(described$value, class = if (nchar(described$value) > 200) c("thmm_text", "character")),
      plain = described$value,
      "function" = function(...) {
        value <- to_r(do.call(reticulate::py_call, c(list(object), lapply(list(...), to_python))))
        if (is.null(value)) invisible(NULL) else value
      },
      object = structure(list(object = object), class = "thmm_object")
    )
  }

  attribute <- function(x, name) to_r(reticulate::py_get_attr(.subset2(x, "object"), name))
  registerS3method("$", "thmm_object", attribute)
  registerS3method("print", "thmm_object", function(x, ...) cat(reticulate::py_str(.subset2(x, "object")), "\n"))
  registerS3method("print", "thmm_text", function(x, ...) cat(x, "\n"))
  registerS3method("summary", "thmm_object", function(object, ...) object$summary())
  registerS3method("residuals", "thmm_object", function(object, ...) object$residuals(...), asNamespace("stats"))
  registerS3method("logLik", "thmm_object", function(object, ...) {
    # From the AIC, so that smooths count by their effective degrees of freedom.
    structure(object$log_likelihood, df = object$aic / 2 + object$log_likelihood, class = "logLik")
  }, asNamespace("stats"))
  registerS3method("plot", "thmm_object", function(x, ...) {
    stop('Plots go to files. Use fit$report("report.html"), or thmm$plots$profile(fit)$savefig("a.png").', call. = FALSE)
  })
  registerS3method("names", "thmm_object", function(x) {
    grep("^_", reticulate::py_list_attributes(.subset2(x, "object")), value = TRUE, invert = TRUE)
  })

  to_r(reticulate::import("thmm_torch", convert = FALSE))
})
