# The steps of the authors' simulation script, with its optimiser, for one data set.
# Usage: Rscript steps.R LIBRARY DATA.csv STARTS SEED OUT.csv

EMISSIONS <- 1:6
INITIAL <- 18:21
LOG_BETA <- 22
SETTLED <- 1e-6

read_data <- function(path) {
  table <- read.csv(path)
  u <- (table$u - min(table$u)) / diff(range(table$u))
  cbind(table$y, log(table$y), replace(u, u < quantile(u, 0.1), -Inf))
}

# The penalised negative log-likelihood, followed by its gradient.
objective <- function(data, theta, sharpness, lambda, density = NULL) {
  if (is.null(density)) density <- .Call("densities", data, theta)
  out <- -.Call("log_likelihood", data, density, theta, sharpness)
  penalised <- c(1, 1 + LOG_BETA)
  out[penalised] <- out[penalised] + lambda * exp(theta[LOG_BETA])
  out
}

minimise <- function(data, theta, free, sharpness, lambda) {
  theta[INITIAL] <- 0
  density <- if (!any(EMISSIONS %in% free)) .Call("densities", data, theta)
  seen <- found <- NULL
  at <- function(x) {
    if (!identical(x, seen)) {
      found <<- objective(data, replace(theta, free, x), sharpness, lambda, density)
      seen <<- x + 0 # a copy, since nlminb changes x in place
    }
    found
  }
  fit <- suppressWarnings(nlminb(theta[free], function(x) at(x)[1], function(x) at(x)[1 + free]))
  list(theta = replace(theta, free, fit$par), value = fit$objective, converged = fit$convergence == 0)
}

random_start <- function() {
  emissions <- abs(rnorm(6, c(1, 4, 10, 2.5, 1, 1.5), c(0.5, 1, 1, 0.5, 0.5, 0.5)))
  leaving <- replicate(3, qlogis(prop.table(rgamma(3, c(1, 1, 9)))[1:2]))
  c(log(emissions), leaving, leaving[-1], double(4), log(runif(1, 0.5, 5)), log(abs(rnorm(1, 0, 0.5))))
}

# Fits again and again, each from the last, until the value settles.
repeated <- function(theta, rounds, next_fit) {
  fit <- list(theta = theta, value = 0)
  for (round in seq_len(rounds)) {
    before <- fit$value
    fit <- next_fit(fit$theta, round)
    if (abs(fit$value - before) <= SETTLED) break
  }
  fit
}

fit_start <- function(data, theta, start) {
  everything <- seq_along(theta)
  # Sharpness 1, 2, 3.5, 5.5 and so on, to 1,000.
  climbed <- repeated(theta, 62, function(theta, k) minimise(data, theta, everything[-EMISSIONS], (k^2 + k + 2) / 4, 0))
  fit <- repeated(climbed$theta, 100, function(theta, round) {
    lambda <- if (round == 1) 10^(6 * (start - 1) / 49 - 1) else exp(-theta[LOG_BETA])
    minimise(data, theta, everything, 500, lambda)
  })
  c(fit$value, fit$converged, exp(c(climbed$theta[LOG_BETA], fit$theta[LOG_BETA])))
}

if (sys.nframe() == 0) {
  given <- commandArgs(trailingOnly = TRUE)
  dyn.load(given[1])
  data <- read_data(given[2])
  set.seed(as.numeric(given[4]) %% .Machine$integer.max)
  # As in the script, a start that nlminb fails on is lost.
  found <- sapply(seq_len(as.integer(given[3])), function(start) {
    theta <- random_start()
    tryCatch(fit_start(data, theta, start), error = function(error) c(NA, FALSE, NA, NA))
  })
  rownames(found) <- c("value", "converged", "beta0_after_ladder", "beta0")
  write.csv(t(found), given[5], row.names = FALSE)
}
