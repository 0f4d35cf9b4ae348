# Time the model in a reference set's fit.R, at a given tolerance. Prints the log-likelihood, and
# the processor seconds of the one call that fits it with standard errors.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
for (step in parse("fit.R")) {
  assigned <- if (identical(step[[1]], quote(`<-`))) deparse(step[[2]])[1] else ""
  if (assigned %in% c("fit", "both")) break
  if (assigned != "one") suppressMessages(eval(step))  # `one` is a smaller model.
}
tight <- list(fnscale = nrow(visits), reltol = as.numeric(arguments[2]), maxit = 10000)
seconds <- system.time(found <- eval(step))
cat(sprintf("%.6f %.3f\n", -found$minus2loglik / 2, seconds[["user.self"]] + seconds[["sys.self"]]))
