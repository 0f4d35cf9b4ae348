# One fit with standard errors, from the generating values. Prints the log-likelihood and seconds.
# Only with the initial probabilities fixed can msm use analytic derivatives.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
visits <- read.csv(arguments[2])
source(arguments[3])  # A, B, initial, and the emissions' parameters.
visits$onB <- as.numeric(visits$treatment == "B")
at <- function(family, ...) do.call(family, list(...))  # msm evaluates the call's own text.
off <- t(A) > 0
if (name == "ar1") {
  visits$previous <- ave(visits$x, visits$patient, FUN = function(x) c(0, head(x, -1)))
  visits$y <- visits$x
  emissions <- list(
    hmodel = lapply(1:3, function(k) at(hmmNorm, intercept[k], sd[k])),
    hcovariates = rep(list(~previous), 3), hcovinits = as.list(lag)
  )
} else {
  visits$y <- cbind(visits$score, visits$test, visits$count)
  emissions <- list(hmodel = lapply(1:3, function(k) {
    hmmMV(at(hmmNorm, intercept[k], sd[k]), at(hmmBinom, 1, probability[k]), at(hmmPois, mean[k]))
  }))
}
fit <- function(...) do.call(msm, c(emissions, list(
  y ~ time, subject = quote(patient), data = visits, qmatrix = A, center = FALSE,
  covariates = ~onB, covinits = list(onB = log(t(B)[off] / t(A)[off])), initprobs = initial, ...
)))
free <- arguments[5] == "free"
control <- list(fnscale = nrow(visits), reltol = as.numeric(arguments[4]), maxit = 10000)
seconds <- system.time(found <- fit(method = "BFGS", control = control, est.initprobs = free))
cat(sprintf("%.6f %.3f\n", -found$minus2loglik / 2, seconds[["elapsed"]]))
