# Values on their way to and from Python.

# reticulate would turn an integer or logical NA into a number, so all numbers go as doubles.
# `name` is the argument or component that holds the value.
to_python <- function(x, name) {
  x <- numbers_of(x)
  if (is.null(x)) return(NULL)
  if (is.function(x)) return(python_function(x, name))
  is_scalar <- length(x) == 1 && is.null(dim(x))
  if (is_scalar && (is.character(x) || is.logical(x)) && !is.na(x)) return(as.vector(x))
  if (is.numeric(x) || is.logical(x)) {
    numbers <- as.double(x)
    numbers[is.na(numbers)] <- NaN # R's NA is a signalling NaN, of which NumPy would warn
    if (is_scalar) return(numbers)
    return(array(numbers, if (is.null(dim(x))) length(x) else dim(x)))
  }
  if (is.list(x) && !is.null(names(x))) return(members_to_python(unclass(x)))
  boxed(x)
}

members_to_python <- function(members) Map(to_python, members, names(members))

# Any R object, as one that Python hands on and returns untouched.
boxed <- function(x) {
  bridge$python$RObject(list2env(list(content = x), parent = emptyenv()), class(x)[1])
}

from_python <- function(x) {
  if (is.environment(x)) return(x$content)
  if (is.list(x)) return(lapply(x, from_python))
  if (length(dim(x)) == 1) x <- as.vector(x)
  if (is.double(x)) x[is.nan(x)] <- NA # kalmanlib marks a gap with NaN
  x
}

# Python knows no names and no times, so a result takes them from the argument that it mirrors.
with_attributes <- function(result, name, arguments) {
  if (name %in% c("psiLS", "psiHuber", "psiTukey", "psiHampel")) {
    attributes(result) <- attributes(numbers_of(arguments[["t"]]))
  } else if (name %in% c("Huberize", "mvpsiHampel")) {
    attributes(result) <- attributes(numbers_of(arguments[["x"]]))
  } else if (name == "ACMfilt" && stats::is.ts(arguments[["x"]])) {
    times <- stats::tsp(arguments[["x"]])
    for (series in c("filt.ck", "filt")) {
      result[[series]] <- stats::ts(result[[series]], start = times[1], frequency = times[3])
    }
  }
  result
}

numbers_of <- function(x) if (is.data.frame(x) || inherits(x, "Matrix")) as.matrix(x) else x
