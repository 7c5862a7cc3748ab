# The mclust side of the benchmarks.
#   Rscript mclust.R em X.csv STARTS.csv MODEL...   EM from each column of labels in STARTS.csv
#   Rscript mclust.R default X.csv [G [MODEL]]      Mclust: seconds, log-likelihood and labels
#   Rscript mclust.R many X.csv SETS G MODEL...     seconds, for Mclust on each of SETS equal parts
# Every task standardises the columns first.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
x <- scale(read.csv(arguments[2]))
set.seed(0)
timed <- function(work) system.time(work)[["elapsed"]]

if (arguments[1] == "em") {
  starts <- lapply(read.csv(arguments[3]), unmap)
  control <- emControl(tol = c(1e-8, sqrt(.Machine$double.eps)), itmax = c(1000, .Machine$integer.max))
  for (model in arguments[-(1:3)]) {
    run <- function(z) me(data = x, modelName = model, z = z, control = control, warn = FALSE)$loglik
    seconds <- system.time(logliks <- sapply(starts, run))[["elapsed"]]
    cat(seconds, sprintf("%.6f", logliks), "\n")
  }
} else if (arguments[1] == "many") {
  sets <- split(as.data.frame(x), gl(as.integer(arguments[3]), nrow(x) / as.integer(arguments[3])))
  g <- seq_len(as.integer(arguments[4]))
  cat(timed(for (set in sets) Mclust(set, g, arguments[-(1:4)], verbose = FALSE)))
} else {
  g <- if (length(arguments) > 2) as.integer(arguments[3])
  model <- if (length(arguments) > 3) arguments[4]
  seconds <- timed(fit <- Mclust(x, g, model, verbose = FALSE))
  cat(seconds, sprintf("%.6f", fit$loglik), fit$classification)
}
