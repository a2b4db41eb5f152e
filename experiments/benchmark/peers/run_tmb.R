# The threshold HMM through TMB: Rscript run_tmb.R TEMPLATE FRAMEWORK CACHE FOLDER. See exchange.py.
# The template is compiled and taped once, outside the clock, and all fits share the tape.
arguments <- commandArgs(trailingOnly = TRUE)
template <- arguments[1]
framework <- arguments[2]
cache <- arguments[3]
folder <- arguments[4]

given <- function(name) {
  path <- file.path(folder, name)
  numbers <- readBin(path, "double", file.size(path) / 8)
  list(shape = numbers[1 + seq_len(numbers[1])], values = numbers[-seq_len(1 + numbers[1])])
}

# Compiling takes a minute or two, so the library is kept.
dll <- gsub("\\.", "_", paste(framework, packageVersion("TMB"), getRversion(), tools::md5sum(template), sep = "_"))
stem <- file.path(cache, dll)
if (!file.exists(TMB::dynlib(stem))) {
  dir.create(cache, recursive = TRUE, showWarnings = FALSE)
  file.copy(template, paste0(stem, ".cpp"))
  TMB::compile(paste0(stem, ".cpp"), flags = "-O2 -g0 -w", framework = framework, safebounds = FALSE, openmp = FALSE)
}
dyn.load(TMB::dynlib(stem))

fits <- given("weights")$shape[1]
term_names <- c("weights", "log_initial", "intercepts", "slopes", "beta")
terms <- sapply(term_names, function(name) matrix(given(name)$values, fits, byrow = TRUE), simplify = FALSE)
data <- sapply(c("features", "covariates", "exposure", "group"), function(name) given(name)$values, simplify = FALSE)
data$states <- given("weights")$shape[2]
data$track_rows <- given("exposure")$shape[2]
data$sharpness <- given("sharpness")$values[1]
model <- TMB::MakeADFun(data, lapply(terms, function(term) term[1, ]), DLL = dll, silent = TRUE)
parameters <- do.call(cbind, terms)

# One forward sweep, and one reverse sweep that reuses it. `fn` then `gr` would sweep forward twice.
evaluate <- function() {
  apply(parameters, 1, function(fit) {
    c(model$env$f(fit, order = 0), model$env$f(fit, order = 1, doforward = 0))
  })
}

result <- evaluate()
writeBin(c(2, rev(dim(result)), result), file.path(folder, "result"))
cat("ready: TMB ", format(packageVersion("TMB")), ", ", framework, "\n", sep = "")
flush(stdout())
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  began <- Sys.time()
  evaluate()
  cat("seconds:", as.numeric(Sys.time() - began, units = "secs"), "\n")
  flush(stdout())
}
