# Rscript polca.R FILE STARTS: the seconds of a sweep over 1 to 9 classes, and each log-likelihood.
suppressMessages(library(poLCA))
arguments <- commandArgs(TRUE)
x <- read.csv(arguments[1])
formula <- as.formula(paste0("cbind(", paste(names(x), collapse = ","), ") ~ 1"))
set.seed(0)
seconds <- system.time(found <- sapply(1:9, function(g) {
  poLCA(formula, x, g, nrep = as.integer(arguments[2]), verbose = FALSE, calc.se = FALSE)$llik
}))[["elapsed"]]
cat(seconds, format(found, digits = 12), "\n")
