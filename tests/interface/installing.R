# How the R package chooses its Python. The arguments are its source file and a Python that has thmm_torch.
arguments <- commandArgs(TRUE)
source(arguments[1])
good <- arguments[2]
Sys.setenv(WORKON_HOME = file.path(getwd(), "environments"))
Sys.unsetenv("RETICULATE_PYTHON")
refusal <- function(code) tryCatch(code, error = conditionMessage)

imitate_old_python <- function(path) {
  dir.create(dirname(path), recursive = TRUE, showWarnings = FALSE)
  unlink(path)
  writeLines(c("#!/bin/sh", "echo 3.10", "echo /old"), path)
  Sys.chmod(path, "755")
  path
}
old <- imitate_old_python(file.path(getwd(), "old", "python3"))
Sys.setenv(PATH = paste(dirname(old), dirname(good), Sys.getenv("PATH"), sep = ":"))
stopifnot(
  choose_python(NULL) == file.path(dirname(good), "python"),
  grepl("is version 3.10", refusal(thmm_install(".", python = old))),
  grepl("does not run", refusal(thmm_install(".", python = "no-such-python"))),
  !reticulate::virtualenv_exists(environment_name)
)

# An environment that an old Python left is replaced, and a sound one is kept.
make_bare <- function(folder) system2(good, c("-m", "venv", "--without-pip", shQuote(folder)))
home <- file.path(Sys.getenv("WORKON_HOME"), environment_name)
make_bare(home)
imitate_old_python(file.path(home, "bin", "python"))
assignInNamespace("virtualenv_create", function(name, python, ...) {
  stopifnot(python == good, !dir.exists(home))
  make_bare(home)
}, "reticulate")
make_environment(good)
stopifnot(suits(reticulate::virtualenv_python(environment_name)))
file.create(file.path(home, "kept"))
make_environment(good)
make_environment(NULL)
stopifnot(file.exists(file.path(home, "kept")))

# reticulate would take the project's own environment first. Neither has thmm_torch, but Python starts.
make_bare(".venv")
writeLines("[tool.poetry]", "pyproject.toml")
Sys.unsetenv("PYTHONPATH")
stopifnot(grepl("cannot be imported", refusal(python_package())))
stopifnot(grepl(environment_name, reticulate::py_config()$python), python_is_chosen())
cat("Installing holds\n")
