# The mclust side of the benchmarks.
#   Rscript mclust.R em X.csv STARTS.csv MODEL...   EM from each column of labels in STARTS.csv
#   Rscript mclust.R default X.csv...               Mclust with its defaults, on scaled columns
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)

if (arguments[1] == "em") {
  x <- scale(read.csv(arguments[2]))
  starts <- lapply(read.csv(arguments[3]), unmap)
  control <- emControl(tol = c(1e-8, sqrt(.Machine$double.eps)), itmax = c(1000, .Machine$integer.max))
  for (model in arguments[-(1:3)]) {
    run <- function(z) me(data = x, modelName = model, z = z, control = control, warn = FALSE)$loglik
    seconds <- system.time(logliks <- sapply(starts, run))[["elapsed"]]
    cat(seconds, sprintf("%.6f", logliks), "\n")
  }
} else {
  for (path in arguments[-1]) {
    set.seed(0)
    cat(Mclust(scale(read.csv(path)), verbose = FALSE)$classification, "\n")
  }
}
