# Rscript spatialreg.R FOLDER ml|mcmc slm|sem|sac
suppressPackageStartupMessages(library(spatialreg))
arguments <- commandArgs(trailingOnly = TRUE)
estimator <- arguments[2]
kind <- arguments[3]
table <- read.csv(file.path(arguments[1], "table.csv"))
links <- Matrix::readMM(file.path(arguments[1], "links.mtx"))
n <- nrow(table)
neighbours <- unname(lapply(split(links@j + 1L, factor(links@i, 0:(n - 1))), sort))
neighbours <- structure(neighbours, class = "nb", region.id = as.character(1:n))
slopes <- names(table)[-1]
formula <- reformulate(slopes, "y")
now <- function() as.numeric(Sys.time())

job <- function(method) {
  set.seed(1)
  started <- now()
  listw <- spdep::nb2listw(neighbours)
  fit <- switch(paste(estimator, kind),
    "ml slm" = lagsarlm(formula, table, listw, method = method, tol.solve = 1e-30),
    "ml sem" = errorsarlm(formula, table, listw, method = method, tol.solve = 1e-30),
    "ml sac" = sacsarlm(formula, table, listw, method = method, tol.solve = 1e-30),
    "mcmc slm" = spBreg_lag(formula, table, listw),
    "mcmc sac" = spBreg_sac(formula, table, listw)
  )
  fit_seconds <- now() - started
  described <- summary(fit)
  means <- if (estimator == "ml") coef(fit) else colMeans(fit)
  estimates <- list(beta = means[slopes])
  if (kind != "sem") {
    # The quickest way to impacts with intervals: a power series with simulated traces.
    traces <- trW(as(listw, "CsparseMatrix"), type = "MC")
    effects <- if (estimator == "ml") impacts(fit, tr = traces, R = 1000) else impacts(fit, tr = traces)
    summary(effects, short = TRUE)
    estimates <- c(estimates, list(rho = means["rho"], direct = effects$res$direct, total = effects$res$total))
  }
  if (kind != "slm") estimates$lam <- means["lambda"]
  list(seconds = now() - started, fit_seconds = fit_seconds, method = method, mean = estimates, fit = fit)
}

best_time <- function(method) {
  runs <- list()
  repeat {
    runs <- c(runs, list(job(method)))
    times <- sapply(runs, `[[`, "seconds")
    if (tail(times, 1) > 6 || length(times) == 10 || sum(times[-1]) > 1.5) return(runs[[which.min(times)]])
  }
}

json <- function(x) {
  if (is.list(x)) return(paste0("{", toString(sprintf('"%s": %s', names(x), sapply(x, json))), "}"))
  if (is.character(x)) return(sprintf('"%s"', x))
  numbers <- toString(sprintf("%.12g", x))
  if (length(x) == 1) numbers else paste0("[", numbers, "]")
}

methods <- if (estimator == "mcmc") "default" else c(if (n <= 1000) "eigen", "Matrix", "LU")
runs <- lapply(methods, best_time)
best <- runs[[which.min(sapply(runs, `[[`, "seconds"))]]
if (estimator == "mcmc") best$ess <- coda::effectiveSize(best$fit[, "rho"])
best$fit <- NULL
best$version <- as.character(packageVersion("spatialreg"))
cat("\n", json(best), "\n", sep = "")
