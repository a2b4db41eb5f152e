\name{thmm_fit}
\alias{thmm_fit}
\title{Fit a threshold hidden Markov model}
\description{
It searches for the distance or level at which behaviour changes, and tests it. With no \code{threshold}, it fits a plain
HMM. It needs no starting values.
}
\usage{
thmm_fit(data, streams, ...)
}
\arguments{
\item{data}{A data frame or a file's path, with a row for each time step.}
\item{streams}{The observed columns and their families, such as \code{list(step = "gamma", angle = "vonmises")}. States
  are ordered by the mean of the first.}
\item{...}{The arguments of thmm_torch's \code{fit}, which its Python reference describes. The commonest are:
  \describe{
  \item{\code{track}}{The column that labels tracks.}
  \item{\code{states}}{How many behavioural states; 3 by default.}
  \item{\code{threshold}}{A zone round each source, such as \code{thmm$Zone(radius = ~ log(speed_knots))}, or a list of
    zones. For a column of distances, give \code{list(column = "distance_km", disturbed = "below")}.}
  \item{\code{transitions}}{A formula of covariates, with smooths as in mgcv: \code{~ s(depth) + s(animal, bs = "re")}.}
  \item{\code{seed}}{The same seed gives the same result.}
  }}
}
\value{
A fit, which has \link[=thmm-methods]{the usual methods}. Its tables, such as \code{fit$thresholds}, are data frames, and
\code{names(fit)} lists them all. \code{fit$report("report.html")} writes a report. Keep it with
\code{fit$save(folder)} and \code{\link{thmm_load}}, since \code{saveRDS} cannot hold a Python object.
}
\examples{
\dontrun{
fit <- thmm_fit(
  table, streams = list(step = "gamma", angle = "vonmises"), track = "ID", states = 2,
  threshold = list(column = "distance_km", disturbed = "below")
)
fit$thresholds

zoned <- thmm_fit(table, list(step = "gamma"), track = "ID", threshold = thmm$Zone(radius = ~ log(speed_knots)))
zoned$radius(data.frame(speed_knots = c(10, 20)))
zoned$compare(list(slow = thmm$Plan(max_knots = 10)))
}
}
