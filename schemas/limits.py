"""Input past one of these limits is refused at once. Each is well above real use, and docs/inputs.md lists them."""

FILE_BYTES = 16 * 10**9  # on disk, and unpacked
WHOLE_FILE_BYTES = 500 * 10**6  # unpacked, for the formats that cannot be read in pieces
PACKING = 500  # unpacked bytes to each packed one; real data stay far below it
PADDING_BYTES = 2**16  # of zeros that fill a file's last block; more are a part that was never written
LINE_CHARACTERS = 4 * 10**6
STUDY_FILE_BYTES = 10**6
KEY_PARTS = 20  # of a dotted key in a study file, on which a TOML parser's time and memory grow with the square
COLUMNS = 5000
ROWS_KEPT = 10**7  # of the analysed parameters
MAGNITUDE = 1e50  # of a value; its fourth power must still be a number

ANALYSES = 100
SUBJECTS = 200_000
ARMS = 20
VISITS = 60
FACTOR_LEVELS = 200
SUBGROUP_LEVELS = 50
LISTED = 50  # datasets or hypotheses of a study; contrasts, averages, subgroups, rules or kinds of event of an analysis
MODEL_COLUMNS = 300  # factor levels, covariates, and visits times parameters
IMPUTATIONS = 100_000
RESAMPLES = 100_000
RESAMPLED_IMPUTATIONS = 20 * 10**6  # resamples times the imputations drawn in each
PARAMETER_DRAWS = 10**8  # imputations times the coefficients of all models
GRID_CELLS = 300_000
EXPORTED_ROWS = 5 * 10**6  # of one analysis
REPLICATES = 100_000
PERIODS = 20  # whose columns, such as TRT20P, are known by name

FEWEST_TO_RESAMPLE = 5  # subjects in an arm; with fewer, the SE is far too small
FAR_OUT = 6  # interquartile ranges beyond a quartile, past which a value is warned of: 8.8 SDs in normal data
