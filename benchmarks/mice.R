# The paper's recipe in R: Rscript mice.R WIDE.csv IMPUTATIONS default|monotone
# Prints the seconds taken, then the last arm's difference from the first at the endpoint, and its SE.
suppressMessages(library(mice))
arguments <- commandArgs(trailingOnly = TRUE)
trial <- read.csv(arguments[1], stringsAsFactors = TRUE)
m <- as.integer(arguments[2])
columns <- c("BASE", grep("^V", names(trial), value = TRUE))
endpoint <- tail(columns, 1)
set.seed(1)

analyse <- function(m) {
  y <- matrix(trial[[endpoint]], nrow(trial), m)
  for (rows in split(seq_len(nrow(trial)), trial$TRT01P)) {
    data <- trial[rows, columns]
    imputed <- if (arguments[3] == "monotone") {
      # One pass is exact for monotone data, if each visit is regressed on the earlier ones only.
      earlier <- make.predictorMatrix(data) * lower.tri(diag(length(columns)))
      mice(data, m, method = "norm", predictorMatrix = earlier, maxit = 1, printFlag = FALSE)
    } else {
      mice(data, m, method = "norm", printFlag = FALSE)
    }
    missing <- rows[is.na(data[[endpoint]])]
    y[missing, ] <- as.matrix(imputed$imp[[endpoint]])
    y[missing, ] <- sweep(y[missing, ], 2, colMeans(y[rows, ])) + mean(trial$BASE)
  }
  fits <- apply(y, 2, function(value) tail(coef(summary(lm(value - BASE ~ BASE + TRT01P, trial))), 1)[1:2])
  pool.scalar(fits[1, ], fits[2, ]^2, n = nrow(trial), k = nlevels(trial$TRT01P) + 1)
}

invisible(analyse(2))  # so that loading and compiling are not timed
seconds <- system.time(pooled <- analyse(m))[["elapsed"]]
cat(seconds, pooled$qbar, sqrt(pooled$t), "\n")
