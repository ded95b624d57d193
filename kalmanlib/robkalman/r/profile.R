# `kalmanlib r` has Rscript read this file in place of the user's profile, before the script.

local({
  # The R processes that start from here get the user's own profile again.
  profile <- Sys.getenv("KALMANLIB_R_USER_PROFILE")
  if (nzchar(profile)) Sys.setenv(R_PROFILE_USER = profile) else Sys.unsetenv("R_PROFILE_USER")
  profiles <- if (nzchar(profile)) profile else c(".Rprofile", "~/.Rprofile")
  profiles <- Filter(file.exists, profiles)

  # Neither .Renviron, which R has read by now, nor the profile may choose another Python.
  choose_python <- function() Sys.setenv(RETICULATE_PYTHON = Sys.getenv("KALMANLIB_R_PYTHON"))
  choose_python()
  if (length(profiles)) source(profiles[[1]])
  choose_python()

  # R would attach stats and its other default packages only later, ahead of the bridge.
  .First.sys()
  tryCatch(source(Sys.getenv("KALMANLIB_R_BRIDGE")), error = function(condition) {
    message("error: ", conditionMessage(condition))
    quit(save = "no", status = 1)
  })
})
