# source() this file to have kalmanlib answer robKalman's calls in an R session.
#
# It installs the folder `package`, under the name robKalman, into the session's temporary folder
# and attaches it. So library(), require() and :: need no tricks, and nothing outlasts the session.

local(envir = new.env(parent = baseenv()), {
  # Older versions cannot pass arrays to NumPy 2, or do not know the newer Pythons.
  MIN_RETICULATE <- "1.41"

  fail <- function(...) stop(..., call. = FALSE)

  check_reticulate <- function() {
    remedy <- "In R, run install.packages(\"reticulate\"); with conda, install r-reticulate."
    if (!nzchar(system.file(package = "reticulate"))) {
      fail("kalmanlib needs the R package reticulate ", MIN_RETICULATE, " or later. ", remedy)
    }
    found <- utils::packageVersion("reticulate")
    if (found < MIN_RETICULATE) {
      fail("kalmanlib needs reticulate ", MIN_RETICULATE, " or later, not ", found, ". ", remedy)
    }
  }

  # The interpreters of the environment whose site-packages holds this file, if any does.
  pythons_beside <- function() {
    sourced <- unlist(lapply(sys.frames(), function(frame) Filter(is.character, list(frame$ofile))))
    path <- normalizePath(as.character(utils::tail(sourced, 1)), winslash = "/", mustWork = FALSE)
    prefix <- sub("/[Ll]ib(64)?/(python[^/]*/)?site-packages/kalmanlib/.*", "", path)
    file.path(prefix, c("bin/python", "Scripts/python.exe", "python.exe"))
  }

  # Left to itself, reticulate would download a Python, which would not have kalmanlib.
  choose_python <- function() {
    chosen <- Sys.getenv("RETICULATE_PYTHON")
    if (nzchar(chosen) && chosen != "managed") return(chosen)
    found <- Filter(file.exists, c(pythons_beside(), Sys.which(c("python3", "python"))))
    if (!length(found)) fail("Set RETICULATE_PYTHON to the Python that has kalmanlib.")
    found[[1]]
  }

  import_bridge <- function() {
    if (reticulate::py_available(initialize = FALSE)) {
      python <- reticulate::py_exe()
    } else {
      python <- choose_python()
      Sys.setenv(RETICULATE_PYTHON = python)
    }
    tryCatch(reticulate::import("kalmanlib.robkalman._bridge"), error = function(condition) {
      fail(
        "R cannot load kalmanlib from ", python, ": ", conditionMessage(condition),
        "\nIt needs a Python that has kalmanlib and a shared library (libpython), as conda's has. ",
        "In an R session, restart and set RETICULATE_PYTHON to it first."
      )
    })
  }

  install_package <- function(folder) {
    library_folder <- tempfile("kalmanlib")
    dir.create(library_folder)
    log <- tempfile("kalmanlib")
    switches <- c("--no-docs", "--no-byte-compile", "--no-test-load", "--no-staged-install")
    # The installer is another R process, which must find reticulate where this one does.
    # So must the workers of a cluster, and they need the new library too.
    Sys.setenv(R_LIBS = paste(c(library_folder, .libPaths()), collapse = .Platform$path.sep))
    status <- system2(
      file.path(R.home("bin"), "R"),
      c("--vanilla", "CMD", "INSTALL", switches, "-l", shQuote(c(library_folder, folder))),
      stdout = log, stderr = log
    )
    if (status != 0) fail("R cannot install the bridge:\n", paste(readLines(log), collapse = "\n"))
    library_folder
  }

  check_reticulate()
  library_folder <- install_package(import_bridge()$PACKAGE_FOLDER)
  if (isNamespaceLoaded("robKalman")) unloadNamespace("robKalman")
  # It comes last, since install.packages writes to the first library.
  .libPaths(c(.libPaths(), library_folder))
  # Scripts for robKalman use mvrnorm and ginv without asking for MASS.
  if (nzchar(system.file(package = "MASS"))) library("MASS")
  library("robKalman", lib.loc = library_folder)
  invisible()
})
