# An MMRM with an unstructured covariance, by nlme::gls: Rscript gls.R DATA.csv
# Prints the seconds of the quickest of five fits, the last visit's difference and SE, and -2 log-likelihood.
library(nlme)
data <- read.csv(commandArgs(TRUE)[1])
data$visit <- factor(data$position)

fit <- function() {
  gls(
    change ~ 0 + visit + visit:active + visit:baseline + factor(level),
    data,
    correlation = corSymm(form = ~ position | subject),
    weights = varIdent(form = ~ 1 | visit),
    method = "REML"
  )
}
seconds <- min(replicate(5, system.time(fit())[["elapsed"]]))
fitted <- fit()
last <- paste0("visit", max(data$position), ":active")
cat(format(c(seconds, coef(fitted)[last], sqrt(vcov(fitted)[last, last]), -2 * logLik(fitted)), digits = 12))
