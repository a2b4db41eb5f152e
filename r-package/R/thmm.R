# The conversions and the methods are in thmm.R of the Python package, so that they always match its version.

environment_name <- "r-thmmtorch"
oldest_python <- "3.11"
bridge <- new.env(parent = baseenv())

# Whether Python has started, or the user has named one. reticulate does not export what use_python() was given.
python_is_chosen <- function() {
  required <- get0(".globals", asNamespace("reticulate"))$required_python_version
  named <- Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV"))
  reticulate::py_available() || any(nzchar(named)) || !is.null(required)
}

# Python starts on first use, so that it can still be chosen or installed after library().
python_package <- function() {
  if (is.null(bridge$thmm)) {
    if (reticulate::virtualenv_exists(environment_name) && !python_is_chosen()) {
      # use_virtualenv() would rank below a .venv or a Poetry project in the working folder.
      Sys.setenv(RETICULATE_PYTHON = reticulate::virtualenv_python(environment_name))
      on.exit(Sys.unsetenv("RETICULATE_PYTHON"))
    }
    module <- tryCatch(reticulate::import("thmm_torch.r"), error = function(error) {
      stop(
        "The Python package thmm_torch cannot be imported. Run thmm_install(), or choose a Python that has it with ",
        "reticulate::use_virtualenv(). Restart R first. Python said: ", conditionMessage(error),
        call. = FALSE
      )
    })
    sys.source(module$script, bridge)
  }
  bridge$thmm
}

# A Python's version, such as 3.11, and the folder of the installation behind it. NULL if it does not run.
about_python <- function(python) {
  code <- "import sys; print('%d.%d' % sys.version_info[:2]); print(sys.base_prefix)"
  run <- function() system2(python, c("-c", shQuote(code)), stdout = TRUE, stderr = FALSE)
  said <- tryCatch(run(), error = function(error) NULL, warning = function(warning) NULL)
  if (length(said) == 2) list(version = numeric_version(said[1]), home = normalizePath(said[2], mustWork = FALSE))
}

# torch's last release for Intel Macs has no wheel for a Python after 3.12.
newest_python <- function() {
  system <- Sys.info()
  if (system[["sysname"]] == "Darwin" && system[["machine"]] == "x86_64") "3.12" else NA
}

suits <- function(python) {
  version <- about_python(python)$version
  !is.null(version) && version >= oldest_python && (is.na(newest_python()) || version <= newest_python())
}

# The Python that was asked for, or else the first on this computer that suits.
choose_python <- function(python) {
  limit <- if (is.na(newest_python())) "or later" else paste("to", newest_python())
  need <- paste0("thmm_torch needs Python ", oldest_python, " ", limit, ". ")
  remedy <- 'Give one as python, such as python = reticulate::install_python("3.12:latest").'
  if (!is.null(python)) {
    python <- path.expand(python)
    version <- about_python(python)$version
    fault <- if (is.null(version)) "does not run" else paste("is version", version)
    if (!suits(python)) stop(need, python, " ", fault, ". ", remedy, call. = FALSE)
    return(if (file.exists(python)) python else unname(Sys.which(python)))
  }
  # Newer releases of reticulate also know the Pythons that are not on the PATH.
  starter <- get0("virtualenv_starter", asNamespace("reticulate"))
  known <- if (!is.null(starter)) tryCatch(starter(all = TRUE)$path, error = function(error) NULL)
  on_path <- Sys.which(c("python3", "python", paste0("python3.", 11:15)))
  candidates <- unname(c(Sys.getenv("RETICULATE_PYTHON"), on_path, known))
  found <- Find(suits, candidates[nzchar(candidates)])
  if (is.null(found)) stop(need, "None was found. ", remedy, call. = FALSE)
  found
}

# An environment of a Python that does not suit, or of another than was asked for, is made anew.
make_environment <- function(python) {
  present <- if (reticulate::virtualenv_exists(environment_name)) reticulate::virtualenv_python(environment_name)
  if (is.null(python) && !is.null(present) && suits(present)) return()
  python <- choose_python(python)
  if (!is.null(present)) {
    if (identical(about_python(present), about_python(python))) return()
    message("The environment ", environment_name, " has another Python, and is made anew with ", python, ".")
    reticulate::virtualenv_remove(environment_name, confirm = FALSE)
  }
  reticulate::virtualenv_create(environment_name, python = python, packages = FALSE)
}

thmm_install <- function(from, python = NULL, ...) {
  if (missing(from)) {
    stop("Give from: the folder of a clone of thmm_torch, a wheel, or git+ and the repository's URL.", call. = FALSE)
  }
  requirement <- if (file.exists(from)) {
    paste0(normalizePath(from, winslash = "/"), "[geo,formats]")
  } else {
    paste0("thmm-torch[geo,formats]@", from)
  }
  make_environment(python)
  reticulate::virtualenv_install(environment_name, requirement, ...)
  message("thmm_torch is installed. Restart R, and call library(thmmtorch).")
  invisible(reticulate::virtualenv_python(environment_name))
}

thmm_prepare <- function(data, ...) python_package()$prepare(data, ...)

thmm_fit <- function(data, streams, ...) python_package()$fit(data, streams = streams, ...)

thmm_load <- function(folder, ...) python_package()$load(folder, ...)

thmm <- structure(list(), class = "thmm_package")

`$.thmm_package` <- function(x, name) do.call(`$`, list(python_package(), name))

print.thmm_package <- function(x, ...) {
  cat("thmm_torch", x$`__version__`, "in", reticulate::py_config()$python, "\n")
  invisible(x)
}
