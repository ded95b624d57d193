# What old scripts do. test_bridge.py runs this file once, and makes a test of each check.

suppressMessages(library(robKalman))
outcomes <- list()
check <- function(name, code) {
  unexpected <- function(condition) conditionMessage(condition)
  outcomes[[name]] <<- tryCatch({ code; "passed" }, error = unexpected, warning = unexpected)
}
same <- function(ours, theirs) stopifnot(all.equal(ours, theirs, tolerance = 1e-9))
fails <- function(code, pattern) {
  text <- tryCatch({ code; "no error" }, error = conditionMessage)
  if (!grepl(pattern, text, fixed = TRUE)) stop("expected '", pattern, "', got: ", text)
}

y <- c(0.5, -1, 30, 2, 1)
level <- function(f, Y = y, ...) f(Y, a = 0, S = 1, F = 1, Q = 1, Z = 1, V = 1, ...)
F <- matrix(c(0.7, 0.5, 0.2, 0), 2)
Z <- matrix(c(1, 0.3, -0.5, 1), 2)
Y2 <- array(c(1, 2, 9, -4, 0, 1, 3, 3, -20, 1, 2, 2), c(2, 2, 3))
pair <- function(f, ...) f(Y2, a = c(1, 0), S = diag(2), F = F, Q = diag(2), Z = Z, V = diag(2), ...)

check("it is a package", {
  stopifnot(require(robKalman), requireNamespace("robKalman"), packageVersion("robKalman") == "2.0")
  library("robKalman", lib.loc = "C:/old/library")
  stopifnot(identical(robKalman::rLS.IO.Filter, rLS.IO.Filter), is.function(robKalman:::.getKG))
  stopifnot("robKalman" %in% rownames(installed.packages()), identical(rnorm, stats::rnorm))
  detach("package:robKalman", unload = TRUE)
  library(robKalman)
  same(dim(mvrnorm(3, c(0, 0), diag(2))), c(3, 2))
})

check("arguments match as in R", {
  full <- rLSFilter(Y = y, a = 0, S = 1, F = 1, Q = 1, Z = 1, V = 1, b = 2, dropRuns = FALSE)
  same(rLSFilter(y, 0L, 1L, TRUE, matrix(1), array(1), c(v = 1), 2, EuclideanNorm, 0), full)
  same(level(rLS.AO.Filter, drop = FALSE, b = 2), full)
  handing_on <- function(b, norm) level(rLSFilter, b = b, norm = norm, dropRuns = FALSE)
  same(handing_on(2), full)
  with_default <- function(k = 2) psiHuber(9, k)
  same(with_default(), 2)
  x <- sin(1:40) + cos((1:40)^2)
  same(arGM(x, ord = 1, equal.LS = TRUE, mu = 0, psi2 = "Ident")$ar, sum(x[-1] * x[-40]) / sum(x[-40]^2))
  fails(rLSFilter(y, 0, 1), 'argument "F" is missing')
  fails(psiHuber(1, 2, FALSE, 4), "unused argument")
  fails(psiHuber(1, kk = 2), "kk")
  fails(level(KalmanFilter, dropRuns = NA), "dropRuns must be TRUE or FALSE")
  fails(level(KalmanFilter, factor(y)), "Y must be a regular array of real numbers: it is an R factor")
})

check("every kind of NA is a gap", {
  expected <- level(KalmanFilter, c(1, NaN, 0))
  for (Y in list(c(1, NA, 0), c(1L, NA, 0L), c(TRUE, NA, FALSE), ts(c(1, NA, 0), start = 1990))) {
    same(level(KalmanFilter, Y), expected)
  }
  same(level(KalmanFilter, data.frame(u = 1, v = NA, w = 0)), expected)
  same(psiHuber(c(NA, 9), 2), c(NA, 2))
  same(expected$Xf[1, 2:3], c(2, 2) / 3)
  stopifnot(identical(expected$DeltaY[1, 1, 2], NA_real_))
})

check("results are plain R values", {
  result <- level(rLSFilter, b = 2)
  stopifnot(identical(names(attributes(result)), "names"), is.null(result[["St0s"]]))
  stopifnot(identical(result$IndAO, c(FALSE, FALSE, TRUE, FALSE, FALSE)))
  same(result$rob1L, vector("list", 5))
  same(unserialize(serialize(result, NULL)), result)
  same(level(ACMfilter, s0 = 1)$rob1L[1], list(sqrt(3)))
  same(rootMatrix(diag(c(4, 9)))$X.sqrt.inv, diag(1 / c(2, 3)))
  same(EuclideanNorm(c(3, 4)), 5)
  same(psiHuber(numeric(0)), numeric(0))
})

check("names and times are kept", {
  same(psiHuber(c(low = -3, high = 0.5), k = 1), c(low = -1, high = 0.5))
  named <- matrix(c(3, 4), dimnames = list(c("u", "v"), "run"))
  same(Huberize(named, 1), named / 5)
  x <- ts(sin(1:40) + cos((1:40)^2), start = c(1990, 2), frequency = 4)
  same(tsp(ACMfilt(x, arGM(x, 2))$filt), tsp(x))
})

check("there is one random stream", {
  for (kind in c("Wichmann-Hill", "L'Ecuyer-CMRG", "Mersenne-Twister")) {
    set.seed(7, kind)
    expected <- rnorm(8)
    set.seed(7)
    # rcvmvnorm also draws the contaminating normals, which r = 0 discards.
    same(c(rnorm(2), rcvmvnorm(2, 0, 1, 0, 1, 0), rnorm(2)), expected[-(5:6)])
  }
  rLScalibrateB(1, 1, 1, repl = 2, b = 1, seed = 7)
  same(rnorm(1), expected[5])
  before <- .Random.seed
  level(KalmanFilter)
  stopifnot(identical(before, .Random.seed), identical(level(KalmanFilter, nsim = 2)$RNGstate, before))
})

check("a step may draw from that stream", {
  set.seed(7)
  drawing <- function(...) c(.cKcorrstep(...), list(rob0 = runif(1)))
  drawn <- c(unlist(level(recursiveFilter, corrSr = drawing)$rob0L), runif(1))
  set.seed(7)
  same(drawn, runif(6))
})

check("other normal generators are refused", {
  RNGkind(normal.kind = "Box-Muller")
  level(KalmanFilter)
  tryCatch(fails(simulateState(0, 1, 1, 1, tt = 2), "Box-Muller"), finally = RNGkind(normal.kind = "default"))
})

check("errors and warnings are R's", {
  error <- tryCatch(KalmanFilter(c(1, Inf), 0, 1, 1, 1, 1, 1), InputError = identity)
  stopifnot(inherits(error, "error"), identical(conditionCall(error)[[1]], quote(KalmanFilter)))
  fails(stop(error), "Y[2] is infinite")
  seen <- NULL
  for (time in 1:2) withCallingHandlers(limitS(1, 1, 1, 1, 1, itmax = 1), warning = function(w) {
    seen <<- c(seen, class(w)[1])
    invokeRestart("muffleWarning")
  })
  same(seen, rep("ConvergenceWarning", 2))
})

check("quirks is an option and an argument", {
  same(.getDelta(1, 1, 3), matrix(4))
  same(.getDelta(1, 1, 3, quirks = TRUE), matrix(1 / 4))
  inner <- function(y, x1, S1, Z, V) .cKcorrstep(y, x1, S1, Z, V)
  same(level(recursiveFilter, corrSr = inner, quirks = TRUE)$Deltar[1], 1 / 3)
  old <- options(robKalman.quirks = TRUE)
  tryCatch(same(.getDelta(1, 1, 3), matrix(1 / 4)), finally = options(old))
})

check("our functions serve as arguments", {
  same(level(ACMfilter, s0 = 1, psi = psiHuber), level(ACMfilter, s0 = 1, psi = "Huber"))
  same(
    pair(recursiveFilter, initSr = .cKinitstep, predSr = .cKpredstep, corrSr = .rLScorrstep, b = 1),
    pair(rLSFilter, b = 1)
  )
})

check("steps can be written in R", {
  predict <- function(x0, S0, F, Q) list(x1 = F %*% x0, S1 = F %*% S0 %*% t(F) + Q)
  correct <- function(y, x1, S1, Z, V, my.height, ...) {
    K <- S1 %*% t(Z) %*% solve(Z %*% S1 %*% t(Z) + V)
    shift <- K %*% (y - Z %*% x1)
    size <- sqrt(colSums(shift^2))
    list(x0 = x1 + t(t(shift) * pmin(1, my.height / size)), S0 = S1 - K %*% Z %*% S1, K = K, Ind = size > my.height)
  }
  parts <- c("Xrf", "Sr0", "KGr", "IndAO")
  own <- pair(recursiveFilter, predSr = predict, corrSr = correct, my.height = 1)
  same(own[parts], pair(rLSFilter, b = 1)[parts])
})

check("a step gets R objects untouched", {
  given <- list(table = data.frame(u = 1:2, v = c("a", "b")), form = u ~ v, word = quote(u), f = sum, k = c(n = 2L))
  predict <- function(..., i) c(.cKpredstep(...), list(rob1 = list(time = i, kind = factor("a"))))
  correct <- function(y, x1, S1, Z, V, rob1, table, form, word, f, k) {
    stopifnot(identical(list(table = table, form = form, word = word, f = f, k = k), given))
    c(.cKcorrstep(y, x1, S1, Z, V), list(rob0 = rob1))
  }
  arguments <- c(list(y, 0, 1, 1, 1, 1, 1, predSr = predict, corrSr = correct), given)
  result <- do.call(recursiveFilter, arguments, quote = TRUE)
  same(result$rob0L[[3]], list(time = 2, kind = factor("a")))
})

check("psi functions and norms can be written in R", {
  huber <- function(t, a, b, c, flag = "psi") if (flag == "psi") max(-a, min(a, t)) else min(1, a / abs(t))
  same(level(ACMfilter, s0 = 1, psi = huber)$Xrf, level(ACMfilter, s0 = 1, psi = "Huber")$Xrf)
  same(pair(mACM2filter, psi = function(x, a, b, c) mvpsiHampel(x, a, b, c))$Xrf, pair(mACM2filter)$Xrf)
  same(pair(rLSFilter, b = 1, norm = function(x) sqrt(colSums(x^2)))$Xrf, pair(rLSFilter, b = 1)$Xrf)
  same(Huberize(c(3, 4), 1, function(x) sqrt(x %*% x)), c(0.6, 0.8))
  fails(level(ACMfilter, s0 = 1, psi = function(t, a, b, c) t), "unused argument")
})

check("a step's conditions reach the script", {
  signalling <- function(signal) level(recursiveFilter, corrSr = function(...) { signal(); .cKcorrstep(...) })
  mine <- errorCondition("mine", class = "myError")
  same(tryCatch(signalling(function() stop(mine)), myError = identity), mine)
  same(tryCatch(signalling(function() warning("careful")), warning = conditionMessage), "careful")
  same(tryCatch(signalling(function() message("note")), message = conditionMessage), "note\n")
  same(suppressWarnings(signalling(function() warning("careful")))$Xrf, level(KalmanFilter)$Xf)
  fails(level(recursiveFilter, corrSr = function(...) 1), "corrSr must return a list")
})

source("recorded calls.R")
jsonlite::write_json(outcomes, "outcomes.json", auto_unbox = TRUE)
plot(y)
cat(reticulate::py_eval("__import__('sys').prefix"), commandArgs(trailingOnly = TRUE), sep = "\n")
quit(status = 3)
