# qgraph's polychoric network, and the same again for each resample, which is the work of bootnet's
# nonparametric bootstrap. Arguments: the answers (raw float64, a variable at a time), the file for
# the result, n, p and the number of resamples. The result is the seconds of the network, those of
# the resamples, and the network's partial correlations.

arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(arguments[-(1:2)])
X <- matrix(readBin(arguments[1], "double", numbers[1] * numbers[2]), numbers[1], numbers[2])
X[is.nan(X)] <- NA
answers <- as.data.frame(X)
suppressMessages(library(qgraph))
set.seed(0)

network <- function(rows) {
  S <- cor_auto(rows, verbose = FALSE)
  suppressMessages(suppressWarnings(EBICglasso(S, nrow(rows), gamma = 0.5)))
}

invisible(network(answers[1:3]))  # The first call loads lavaan.
invisible(file.create(Sys.getenv("SQUICX_CLOCK")))
once <- system.time(weights <- network(answers))[["elapsed"]]
again <- system.time(
  for (k in seq_len(numbers[3])) network(answers[sample(nrow(answers), replace = TRUE), ])
)[["elapsed"]]
unlink(Sys.getenv("SQUICX_CLOCK"))
writeBin(c(once, again, as.numeric(weights)), arguments[2])
