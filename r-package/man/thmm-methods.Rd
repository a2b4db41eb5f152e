\name{thmm-methods}
\alias{thmm-methods}
\alias{print.thmm_object}
\alias{summary.thmm_object}
\alias{plot.thmm_object}
\alias{predict.thmm_object}
\alias{residuals.thmm_object}
\alias{logLik.thmm_object}
\alias{nobs.thmm_object}
\title{Methods for a fit}
\description{
\describe{
\item{\code{print(fit)}, \code{summary(fit)}}{The finding in words, its warnings, and the states.}
\item{\code{plot(fit, which, ...)}}{Draws in the current device, as an image. \code{which} is one of
  \code{names(thmm$plots)}, such as \code{"profile"}, \code{"densities"}, \code{"tracks"} or \code{"residuals"}. By
  default it is the threshold's profile, or the states' densities for a plain HMM. The other arguments are the
  plot's own, such as \code{group} or \code{track}.}
\item{\code{predict(fit, newdata)}}{A data frame with each row's Viterbi \code{state} and the states' probabilities. By
  default it is of the fitted data.}
\item{\code{coef(fit)}, \code{residuals(fit)}}{Data frames of the coefficients and of the pseudo-residuals.}
\item{\code{logLik(fit)}, \code{AIC(fit)}, \code{BIC(fit)}, \code{nobs(fit)}}{Smooths count by their effective degrees
  of freedom, and each row is an observation.}
}
}
\examples{
\dontrun{
plot(fit, "densities")
table$state <- predict(fit)$state
}
}
