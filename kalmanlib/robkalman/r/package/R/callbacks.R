# R functions that Python calls: steps, norms, psi functions and the random stream.

STEPS <- c("initSc", "predSc", "corrSc", "initSr", "predSr", "corrSr")
# What recursiveFilter itself passes to a step. Any other argument comes from its caller.
STEP_INPUTS <- c("a", "S", "x0", "S0", "F", "Q", "y", "x1", "S1", "Z", "V", "i", "rob0", "rob1")
# The components in which a step passes anything that it likes to the next.
STEP_MEMORY <- c("rob", "rob0", "rob1")

# A function of this package goes as Python's own, which keeps the filter on the compiled engine.
python_function <- function(f, name) {
  own <- Position(function(ours) identical(ours, f), bridge$functions)
  if (!is.na(own)) return(bridge$python$FUNCTIONS[[names(bridge$functions)[own]]])
  if (name %in% STEPS) return(callback(step_caller(f, name, bridge$arguments)))
  callback(function(...) {
    arguments <- list(...)
    # robKalman gives a norm a matrix with a column for each run, unless Huberize gets a vector.
    is_of_vector <- "x" %in% names(bridge$arguments) && is.null(dim(bridge$arguments[["x"]]))
    if (name == "norm" && !is_of_vector) arguments <- lapply(arguments, as.matrix)
    to_python(call_as(name, f, arguments), name)
  })
}

# Calls a step with the arguments that it takes. The caller's own reach it as they were given.
step_caller <- function(step, name, given) {
  force(given)
  taken <- names(formals(step))
  function(...) {
    arguments <- list(...)
    passed_on <- setdiff(intersect(names(arguments), names(given)), STEP_INPUTS)
    arguments[passed_on] <- given[passed_on]
    if (!"..." %in% taken) arguments <- arguments[names(arguments) %in% taken]
    result <- call_as(name, step, arguments)
    if (!is.list(result) || is.null(names(result))) {
      stop(name, " must return a list with named components", call. = FALSE)
    }
    Map(step_component, result, names(result))
  }
}

# Plain numbers stay readable, since a step of this package may be the next to get them.
step_component <- function(x, name) {
  is_plain <- is.null(x) || (is.double(x) && all(names(attributes(x)) == "dim"))
  if (name %in% STEP_MEMORY && !is_plain) boxed(x) else to_python(x, name)
}

# Calls f under a name, which R then shows in its errors.
call_as <- function(name, f, arguments) {
  is_code <- vapply(arguments, is.language, logical(1))
  arguments[is_code] <- lapply(arguments[is_code], enquote)
  do.call(name, arguments, envir = list2env(stats::setNames(list(f), name), parent = globalenv()))
}

# f for Python. An error in it travels back as a value, and call_python raises it again.
callback <- function(f) {
  force(f)
  bridge$python$RFunction(function(positional, named) {
    tryCatch(
      list(value = do.call(f, from_python(c(positional, named)), quote = TRUE)),
      error = function(condition) list(error = boxed(condition))
    )
  })
}

# Python makes its normals from R's uniforms by inversion, as R does by default.
draw_uniforms <- function(count) {
  normal_kind <- RNGkind()[2]
  if (normal_kind != "Inversion") {
    stop(
      "kalmanlib draws normals by inversion, but normal.kind is \"", normal_kind,
      "\"; call RNGkind(normal.kind = \"Inversion\")",
      call. = FALSE
    )
  }
  as.array(stats::runif(count))
}

random_seed <- function() {
  if (!exists(".Random.seed", globalenv())) set.seed(NULL)
  boxed(get(".Random.seed", globalenv()))
}
