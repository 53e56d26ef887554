# Writes the files in this folder, most of which hold one made-up trial as R saves it: Rscript make.R
# It needs R 4.5, arrow, haven, bit64, data.table, tibble and units. The tests need only the files.
Sys.setenv(TZ = "UTC")
set.seed(1)
n <- 12
id <- rep(seq_len(n), each = 2)
trial <- data.frame(
  USUBJID = as.character(1000 + id),
  TRT01P = c("Placebo", "Médicament")[1 + id %% 2],
  AVISIT = c("Week 1", "Week 2"),
  ADT = as.Date("2025-03-20") + 2 * id + c(0, 7),
  TRTEDT = as.Date("2025-03-27") + 2 * id - (id %% 3 == 0), # on the day of the last visit, or the day before
  SITE = 10 * (1 + id %% 3),
  AGE = 61:50 |> rep(each = 2),
  BASE = round(rnorm(n, 8), 1)[id],
  AVAL = replace(round(rnorm(2 * n, 8), 1), c(4, 10), NA)
)
write.csv(trial, "trial.csv", row.names = FALSE, na = "")

changed <- function(...) {
  columns <- list(...)
  for (name in names(columns)) trial[[name]] <- columns[[name]]
  trial
}
midnight <- function(dates, zone, stored = zone) structure(as.POSIXct(format(dates), tz = zone), tzone = stored)
coded <- function(codes) replace(trial$AVAL, c(4, 10), codes)
days <- function(values, unit = "days") as.difftime(values, units = unit)

odd <- changed(
  SCALED = scale(trial$BASE), MATRIX = cbind(id, id), LISTS = lapply(id, seq_len), NESTED = data.frame(a = id, b = "x"),
  RAW = as.raw(id), COMPLEX = id * 1i, BYTES = "\x81\xff?\\", FOREVER = as.Date(Inf, origin = "1970-01-01"),
  ITEMS = "1,2", TWICE = 1, AGAIN = 2, BLANK = 3
)
names(odd)[ncol(odd) - 1:0] <- c("TWICE", "")

# Each of these is the trial, and is read as that.
same <- list(
  odd_columns = odd,
  tibble = tibble::as_tibble(trial),
  data_table = data.table::as.data.table(changed(ADT = data.table::as.IDate(trial$ADT))),
  grouped = structure(
    trial,
    groups = tibble::as_tibble(list(SITE = c(10, 20, 30), .rows = vctrs::as_list_of(split(seq_along(id), trial$SITE)))),
    class = c("grouped_df", "tbl_df", "tbl", "data.frame")
  ),
  factors = changed(AVAL = factor(trial$AVAL), SITE = ordered(trial$SITE), TRT01P = addNA(factor(trial$TRT01P))),
  integer64 = changed(USUBJID = bit64::as.integer64(trial$USUBJID), AGE = bit64::as.integer64(trial$AGE)),
  missing_values = changed(AVAL = haven::labelled_spss(coded(c(9.99, -1)), na_values = c(9.99, -1))),
  missing_range = changed(AVAL = haven::labelled_spss(coded(c(90, 99)), c(Refused = 99), na_range = c(90, Inf))),
  tagged = changed(AVAL = haven::labelled(coded(haven::tagged_na("a", "z")), c(Missing = haven::tagged_na("a")))),
  wrapped = changed(AVAL = I(trial$AVAL), BASE = cbind(trial$BASE), AGE = as.list(trial$AGE), SITE = hms::hms(trial$SITE)),
  difftime = changed(AVAL = days(trial$AVAL), BASE = days(trial$BASE * 24, "hours")),
  units = changed(AVAL = units::set_units(trial$AVAL, "mg/dL"), BASE = units::set_units(trial$BASE, "mg/dL")),
  latin1 = changed(TRT01P = iconv(trial$TRT01P, "UTF-8", "latin1")),
  zoned = changed(TRTEDT = midnight(trial$TRTEDT, "Asia/Tokyo"), ADT = midnight(trial$ADT, "America/Denver") + 86000),
  posixlt = changed(TRTEDT = as.POSIXlt(midnight(trial$TRTEDT, "Asia/Tokyo"))),
  no_zone_west = changed(TRTEDT = midnight(trial$TRTEDT, "America/Chicago", ""))
)
# These need a word from the reader.
others <- list(
  no_zone_east = changed(TRTEDT = midnight(trial$TRTEDT, "Europe/Berlin", "")),
  no_zone_times = changed(TRTEDT = midnight(trial$TRTEDT, "UTC", NULL) + 3000 * id),
  only_labelled = changed(AVAL = haven::labelled(coded(9.99), c("Not done" = 9.99))),
  unknown_class = changed(AGE = structure(trial$AGE, class = "yearmon")),
  two_units = changed(AVAL = units::set_units(trial$AVAL, "g"), BASE = units::set_units(trial$BASE, "mg")),
  matrix = changed(AVAL = cbind(trial$AVAL, 1)),
  compact = data.frame(USUBJID = as.character(c(1 / 3, NA, 2.5)), DOWN = 3:1, SORTED = sort(c(2.5, 1.5, 3.5)))
)
save(same, others, file = "columns.rda", compress = "xz")

saveRDS(odd, "bzip2.rds", compress = "bzip2")
saveRDS(list(data = odd, made = "today"), "list.rds", compress = "xz")
saveRDS(trial, "zstd.rds", compress = "zstd")
save(trial, file = "zstd.rda", compress = "zstd")
# Columns that arrow has read stay in its own memory, and are saved under its own classes.
parquet <- tempfile()
arrow::write_parquet(changed(TRT01P = factor(trial$TRT01P), AGE = as.integer(trial$AGE)), parquet)
saveRDS(arrow::read_parquet(parquet), "arrow.rds")
saveRDS(odd, gzfile("ascii.rds"), ascii = TRUE)
saveRDS(odd, gzfile("hexadecimal.rds"), ascii = NA, version = 2)
save(odd, file = "version2.rda", version = 2)
save(odd, file = "ascii.RData", ascii = TRUE, compress = "bzip2", compression_level = 1)
native <- gzfile("native.rds", "wb")
writeBin(serialize(odd, NULL, xdr = FALSE), native)
close(native)

adsl <- unique(trial[c("USUBJID", "TRT01P")])
model <- lm(AVAL ~ BASE, trial)
compiled <- compiler::cmpfun(function(x, ...) if (x > 1) stats::median(x) else sum(x, ...))
scope <- list2env(list(a = 1, base = baseenv(), space = asNamespace("base")))
save(adsl, model, compiled, scope, trial, file = "workspace.RData")

noted <- changed(NOTE = c('5" tall, said "no"', "", NA))
write.table(noted, "spaces.txt")
write.table(noted[24:1, ], "empty-cells.txt", na = "")
write.table(trial, "tabs.tsv", sep = "\t", quote = FALSE)
write.csv(noted, "row-names.csv")
write.csv2(noted, "semicolons.csv")

haven::write_sas(changed(ADT = format(trial$ADT), TRTEDT = format(trial$TRTEDT)), "trial.sas7bdat")
system("gzip -nf trial.sas7bdat")
# What R's arrow package stores with such a column in a Parquet file.
writeBin(serialize(vctrs::vec_ptype(same$missing_range$AVAL), NULL), "missing-range.bin")

# Not the trial: rows enough for several pages of a sas7bdat, and strings enough to be read in bulk.
haven::write_sas(data.frame(ROW = 1:700, TEXT = paste("Row", 1:700)), "pages.sas7bdat")
system("gzip -nf pages.sas7bdat")
texts <- c("", NA, "9 letters", "\t", paste0("\t", strrep("x", 63)), "\u00b5g", iconv("\u00e9", "UTF-8", "latin1"))
saveRDS(data.frame(ROW = 1:700, TEXT = rep(texts, 100)), "strings.rds")
