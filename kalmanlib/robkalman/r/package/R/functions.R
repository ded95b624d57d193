# robKalman's functions. Each is made on loading from the signature of its port in Python.

# `python` is the module kalmanlib.robkalman._bridge, `functions` are the functions made from it,
# and `arguments` are those of the call that is under way.
bridge <- new.env()

.onLoad <- function(libname, pkgname) {
  namespace <- asNamespace(pkgname)
  bridge$python <- reticulate::import("kalmanlib.robkalman._bridge")
  bridge$python$share_stream(callback(set.seed), callback(random_seed), callback(draw_uniforms))
  bridge$functions <- sapply(names(bridge$python$FUNCTIONS), make_function, namespace)
  list2env(bridge$functions, namespace)
  exports <- names(bridge$functions)
  # mvrnorm is MASS's, and ours only stands in for it.
  if (nzchar(system.file(package = "MASS"))) exports <- setdiff(exports, "mvrnorm")
  namespaceExport(namespace, exports)
  # The variable also reaches the workers of a cluster, which an option would not.
  if (is.null(getOption("robKalman.quirks"))) {
    options(robKalman.quirks = Sys.getenv("KALMANLIB_R_QUIRKS") == "TRUE")
  }
}

make_function <- function(name, namespace) {
  code <- sprintf("function(%s) call_python('%s')", bridge$python$formals(name), name)
  eval(str2lang(code), namespace)
}

# The arguments of a call, once R has matched them. Python supplies the defaults.
given_arguments <- function(f, frame, call) {
  parameters <- formals(f)
  arguments <- list()
  for (name in setdiff(names(parameters), "...")) {
    if (name == "quirks" || !eval(as.call(list(missing, as.name(name))), frame)) {
      arguments[name] <- list(get(name, frame))
    } else if (identical(parameters[[name]], quote(expr = ))) {
      stop(simpleError(sprintf("argument \"%s\" is missing, with no default", name), call))
    }
  }
  dots <- eval(quote(base::list(...)), frame)
  if (sum(nzchar(names(dots))) < length(dots)) {
    stop(simpleError("unused argument without a name", call))
  }
  c(arguments, dots)
}

# The body of every function: call its port with the caller's arguments.
call_python <- function(name) {
  call <- sys.call(sys.parent())
  arguments <- given_arguments(bridge$functions[[name]], parent.frame(), call)

  # A step written in R may call these functions in turn, and then shares this call's quirks.
  outer_arguments <- bridge$arguments
  bridge$arguments <- arguments
  on.exit(bridge$arguments <- outer_arguments)
  if ("quirks" %in% names(arguments)) {
    outer_options <- options(robKalman.quirks = arguments[["quirks"]])
    on.exit(options(outer_options), add = TRUE)
  }

  # A handler such as tryCatch's would jump out through Python, so it must wait until that is done.
  held_back <- list()
  hold_back <- function(condition, restart) {
    held_back[[length(held_back) + 1]] <<- condition
    invokeRestart(restart)
  }
  answer <- withCallingHandlers(
    bridge$python$call(name, members_to_python(arguments)),
    warning = function(condition) hold_back(condition, "muffleWarning"),
    message = function(condition) hold_back(condition, "muffleMessage")
  )
  for (condition in held_back) {
    if (inherits(condition, "warning")) warning(condition) else message(condition)
  }
  for (problem in answer$warnings) {
    warning(warningCondition(problem$message, class = unlist(problem$classes), call = call))
  }
  if (!is.null(answer$r_error)) stop(from_python(answer$r_error))
  if (!is.null(answer$error)) {
    stop(errorCondition(answer$error$message, class = unlist(answer$error$classes), call = call))
  }
  with_attributes(from_python(answer$value), name, arguments)
}
