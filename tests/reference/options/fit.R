# Exact times, formulas and constraints. `python -m tests.paths` simulates the three tables.
source("../common.R")
library(splines)
tight <- list(reltol = 1e-13, maxit = 2000, fnscale = 200)
start <- rbind(c(0, 0.2, 0.03), c(0.2, 0, 0.07), 0)
stages <- function(data, ...) eval(substitute(
  msm(state ~ time, subject = patient, data = data, qmatrix = start, control = tight, ...)))

# With the rates at `at`, move by move, and any covariates' log ratios.
described <- function(fit, at = "mean", moves = start > 0, ratios = TRUE) {
  stopifnot(fit$opt$convergence == 0, fit$foundse)
  own <- function(x) t(unclass(x))[t(moves)]
  q <- qmatrix.msm(fit, covariates = at)
  found <- list(log_likelihood = -fit$minus2loglik / 2, parameters = length(fit$opt$par),
                rate = list(estimate = own(q$estimates), se = own(q$SE)))
  labels <- fit$qcmodel$covlabels
  if (ratios && length(labels)) found$log_rate_ratio <- list(
    estimate = c(sapply(fit$Qmatrices[labels], own)), se = c(sapply(fit$QmatricesSE[labels], own)))
  found
}

visits <- read.csv("visits.csv", stringsAsFactors = TRUE)
mixed <- transform(read.csv("mixed.csv"), type = ifelse(exact == 1, 2, ifelse(state == 3, 3, 1)))
watched <- stages(read.csv("watched.csv"), exacttimes = TRUE)

# msm takes no term with several columns, so a spline's are made here. Its search is far quicker if
# they are uncorrelated. As in lsm, the knots are quantiles of the visits, without the deaths' rows.
living <- visits$entry[visits$state < 3]
basis <- ns(living, df = 3)
whiten <- solve(chol(cov(basis)))
visits[c("n1", "n2", "n3")] <- predict(basis, visits$entry) %*% whiten
at_72 <- as.list(setNames(c(predict(basis, 72) %*% whiten), c("n1", "n2", "n3")))
visits[c("b1", "b2", "b3", "b4")] <- unclass(predict(bs(living, df = 4), visits$entry))[, 1:4]
fixed <- stages(visits, deathexact = 3, fixedpars = 3)

# The sets `death` and `misclassified`, coded as in their own scripts, and with no treatment.
death <- transform(read.csv("../death/visits.csv"), true = ifelse(is.na(x) & died == 0, 1, NA))
death$outcome <- with(death, ifelse(died == 1, 999, ifelse(is.na(x), 888, x)))
hidden <- msm(outcome ~ time, subject = patient, data = death, qmatrix = start, deathexact = 3,
              hmodel = list(hmmNorm(0, 1), hmmNorm(2, 1), hmmIdent(999)),
              hconstraint = list(sd = c(1, 1)), qconstraint = c(1, 2, 1, 3),
              censor = 888, censor.states = 1:2, obstrue = true,
              initprobs = c(0.5, 0.5, 0), est.initprobs = TRUE, method = "BFGS", control = tight)
graded <- transform(read.csv("../misclassified/visits.csv"), true = certain == 1 | is.na(stage))
graded$state <- with(graded, ifelse(died == 1, 4, ifelse(is.na(stage), 99, stage)))
three <- rbind(c(0, 0.2, 0, 0.05), c(0.2, 0, 0.2, 0.1), c(0, 0.2, 0, 0.2), 0)
errors <- msm(state ~ time, subject = patient, data = graded, qmatrix = three, deathexact = 4,
              ematrix = rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0),
              econstraint = c(1, 2, 2, 1), censor = 99, censor.states = 1:3, obstrue = true,
              initprobs = c(0.5, 0.3, 0.2, 0), est.initprobs = TRUE, method = "BFGS", control = tight)

report(
  keys = list(
    log_likelihood = "The maximum of each model that tests/procedures/latent/test_msm_options.py names",
    rate = "For each move, row by row. Covariates are at entry 72, sex 1 and site b",
    log_rate_ratio = "For each column of the design in turn, and each move",
    passage = "ppass.msm of the model watched, within 5 and within 10,000, from row to column",
    moves = "statetable.msm of visits.csv, from row to column"),
  watched = described(watched),
  mixed = described(stages(mixed, obstype = type, covariates = ~sex), list(sex = 1)),
  interaction = described(stages(transform(visits, entry = (entry - 72) / 10), deathexact = 3,
                                 covariates = ~ entry * sex + site),
                          list(entry = 0, sex = 1, site = "b", "entry:sex" = 0), ratios = FALSE),
  spline = described(stages(visits, deathexact = 3, covariates = ~ n1 + n2 + n3), at_72, ratios = FALSE),
  bases = described(stages(visits, deathexact = 3, covariates = list(
    "1-2" = ~ b1 + b2 + b3 + b4, "2-1" = ~ sex * site, "2-3" = ~ log(entry))))[-3],
  equal = described(stages(visits, deathexact = 3, covariates = ~sex, qconstraint = c(1, 2, 3, 2),
                           constraint = list(sex = c(1, 2, 3, 2))), list(sex = 1)),
  fixed = described(fixed),
  hidden = c(described(hidden), list(sd = delta(hidden, function(p) exp(named(p, "sd"))))),
  errors = described(errors, moves = three > 0),
  passage = list(soon = ppass.msm(watched, tot = 5)[1:2, ], ever = ppass.msm(watched, tot = 1e4)[1:2, ]),
  moves = statetable.msm(state, patient, visits))
