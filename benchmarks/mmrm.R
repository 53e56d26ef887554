# An MMRM with an unstructured covariance and Kenward and Roger's inference, by R's mmrm: Rscript mmrm.R DATA.csv FITS
# Prints the seconds of the quickest fit and -2 log-likelihood, and then the estimate, SE and degrees of freedom of
# each visit's two LS means and their difference.
suppressPackageStartupMessages(library(mmrm))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1], colClasses = c(subject = "factor"))
data$visit <- factor(data$visit)

# The coefficients are the reference arm's mean, the difference from it and the baseline's slope, each at every visit.
visits <- diag(nlevels(data$visit))
terms <- rbind(c(1, 0, mean(data$baseline)), c(1, 1, mean(data$baseline)), c(0, 1, 0))
rows <- do.call(rbind, lapply(seq_len(nrow(visits)), function(k) terms %x% t(visits[k, ])))

analyse <- function() {
  fit <- mmrm(
    change ~ 0 + visit + visit:active + visit:baseline + us(visit | subject),
    data,
    method = "Kenward-Roger",
    vcov = "Kenward-Roger-Linear"
  )
  c(deviance(fit), apply(rows, 1, function(row) unlist(df_1d(fit, row)[c("est", "se", "df")])))
}

seconds <- Inf
for (each in seq_len(as.integer(arguments[2]))) {
  start <- Sys.time()
  results <- analyse()
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(format(c(seconds, results), digits = 12))
