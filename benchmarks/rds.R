# Rscript rds.R CSV COLUMNS RDS: adds columns of text to the CSV, saves it, and prints the best time of readRDS.
arguments <- commandArgs(trailingOnly = TRUE)
bds <- read.csv(arguments[1], na.strings = "", encoding = "UTF-8")
set.seed(1)
while (ncol(bds) < as.integer(arguments[2])) {
  # Flags, categories, and dates as text.
  count <- c(2, 5, 20, 700)[ncol(bds) %% 4 + 1]
  texts <- if (count == 2) "Y" else if (count < 700) paste("Category", 1:count) else format(as.Date("2024-01-01") + 1:count)
  bds[[paste0("T", ncol(bds))]] <- sample(c(texts, NA), nrow(bds), replace = TRUE)
}
saveRDS(bds, arguments[3])
seconds <- replicate(5, {
  start <- Sys.time()
  readRDS(arguments[3])
  as.numeric(Sys.time() - start, units = "secs")
})
cat(min(seconds))
