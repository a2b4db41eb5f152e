\name{thmm_install}
\alias{thmm_install}
\title{Install the Python side}
\description{
It installs thmm_torch, with its readers of GIS, Excel and R files, into a virtual environment called
\code{r-thmmtorch}. The package uses that environment from then on, whatever the working folder holds. To use another, set
\code{RETICULATE_PYTHON} or call \code{reticulate::use_virtualenv(path, required = TRUE)} before the first use.
}
\usage{
thmm_install(from, python = NULL, ...)
}
\arguments{
\item{from}{The folder of a clone of thmm_torch, a wheel, or \code{"git+"} followed by the repository's URL.}
\item{python}{A Python of version 3.11 or later. By default it is the first that is found. If the environment has
  another Python, it is made anew.
  \code{reticulate::install_python("3.11:latest")} installs one and returns its path.}
\item{...}{Passed to \code{reticulate::virtualenv_install}.}
}
\value{The path of the environment's Python, invisibly.}
\examples{
\dontrun{
thmm_install("path/to/clone")
}
}
