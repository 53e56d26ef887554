# Simulates the two trials in trials/, and writes R's answers for them to answers/. It never calls rtbmi.
# Each file of answers has the name of the study file in studies/ that asks rtbmi the same questions.
#
# Run it from this folder with `Rscript make.R`. answers/versions.csv records the packages that it used, and
# docs/validation.md says how they were installed. The tests read the files that it wrote, so they need no R.

library(mmrm)
library(emmeans)
library(RobinCar2)

# ---- The trials ------------------------------------------------------------------------------------------------------

# Returns a trial with a row for each subject and visit, of a score on which lower is better. `effects` has each arm's
# mean change at the last visit. Subjects stop treatment more often after a high value, and lose the effect when they
# do. Nobody stops before the visit numbered `earliest_stop`. `returning` is the chance that one who has stopped still
# attends the next visit.
simulate_trial <- function(effects, per_arm, weeks, earliest_stop, returning) {
  visits <- length(weeks)
  subjects <- lapply(seq_len(per_arm * length(effects)), function(i) {
    arm <- (i - 1) %% length(effects) + 1
    age <- round(rnorm(1, 55, 9))
    sex <- sample(c("F", "M"), 1, prob = c(0.6, 0.4))
    region <- sample(c("Asia", "Europe", "America"), 1, prob = c(0.25, 0.4, 0.35))
    usual <- 30 + 0.1 * (age - 55) + 1.5 * (sex == "M") + (region == "Asia") + rnorm(1, 0, 3.5)
    baseline <- usual + rnorm(1, 0, 2)

    # The errors add up from visit to visit, and are larger in the active arms, so no simple covariance is right.
    untreated <- usual + cumsum(rnorm(visits, 0, 1.2 + 0.3 * arm)) + rnorm(visits, 0, 1.5)
    value <- untreated + effects[[arm]] * sqrt(seq_len(visits) / visits)

    chance_to_stop <- plogis(-2.2 + 0.12 * (c(baseline, value[-visits]) - 28)) * (seq_len(visits) >= earliest_stop)
    off_treatment <- cumsum(runif(visits) < chance_to_stop) > 0
    value[off_treatment] <- untreated[off_treatment]
    value[cumsum(off_treatment & runif(visits) > returning) > 0] <- NA

    # A gap is a missed visit before a later one that was attended on treatment.
    is_gap <- runif(visits) < 0.1 & seq_len(visits) < sum(!off_treatment)
    value[is_gap] <- NA

    start <- as.Date("2024-01-08") + i
    stopped <- any(off_treatment)
    last_dose <- if (stopped) start + 7 * weeks[off_treatment][1] - 14 else start + 7 * weeks[visits]
    data.frame(
      USUBJID = sprintf("S%03d", i), TRT01P = names(effects)[arm], AGE = age, SEX = sex, REGION = region,
      NOGAPFL = if (any(is_gap)) "N" else "Y",
      DCTREAS = if (stopped) sample(c("ADVERSE EVENT", "LACK OF EFFICACY", "MOVED"), 1) else "COMPLETED",
      TRTEDT = last_dose, AVISIT = paste("Week", weeks), ADT = start + 7 * weeks,
      BASE = round(baseline, 1), AVAL = round(value, 1)
    )
  })
  do.call(rbind, subjects)
}

# Writes the trial, and returns it as read back, so that R analyses exactly what rtbmi will read.
save_trial <- function(trial, name) {
  path <- file.path("trials", paste0(name, ".csv"))
  write.csv(trial, path, row.names = FALSE, quote = FALSE, na = "")
  trial <- read.csv(path, colClasses = c(TRTEDT = "Date", ADT = "Date"))
  for (column in c("USUBJID", "TRT01P", "SEX", "REGION", "AVISIT")) {
    trial[[column]] <- factor(trial[[column]], unique(trial[[column]]))
  }
  trial
}

# Nobody in the first trial stops before the second visit, since rbmi's LMCF needs a value after baseline.
set.seed(1)
two_arms <- save_trial(
  simulate_trial(c(Placebo = -1, Drug = -4), per_arm = 50, weeks = c(4, 8, 12, 16), earliest_stop = 2, returning = 0),
  "two-arms"
)
three_arms <- save_trial(
  simulate_trial(
    c(Placebo = -1, Low = -3, High = -4), per_arm = 50, weeks = c(4, 8, 12), earliest_stop = 1, returning = 0.5
  ),
  "three-arms"
)
on_treatment <- transform(three_arms, AVAL = ifelse(ADT > TRTEDT, NA, AVAL))

# ---- What the analyses share -----------------------------------------------------------------------------------------

# Writes rows of answers to ten significant digits. A column that some rows lack is left empty in them.
save_answers <- function(name, ...) {
  parts <- list(...)
  columns <- c(
    "analysis", "visit", "subgroup", "level", "responder", "quantity", "arm", "inference", "name",
    "estimate", "se", "df", "lower", "upper", "p_value", "adjusted_p", "rejected",
    "imputations", "estimate_error", "se_error", "df_error", "source"
  )
  columns <- intersect(columns, unlist(lapply(parts, names)))
  rows <- do.call(rbind, lapply(parts, function(part) {
    part[setdiff(columns, names(part))] <- NA
    part[columns]
  }))
  rows[] <- lapply(rows, function(column) if (is.double(column)) signif(column, 10) else column)
  write.csv(rows, file.path("answers", paste0(name, ".csv")), row.names = FALSE, quote = FALSE, na = "")
}

each <- function(values, f) do.call(rbind, lapply(values, f))
endpoint_of <- function(trial) tail(levels(trial$AVISIT), 1)
at_endpoint <- function(trial) trial[trial$AVISIT == endpoint_of(trial), ]

# Returns what is estimated, as weights of the arms: each LS mean, each difference from placebo, and with three arms
# the contrast of both doses with placebo.
quantities_of <- function(trial) {
  arms <- levels(trial$TRT01P)
  own <- diag(length(arms))
  rows <- data.frame(quantity = rep(c("lsmean", "difference"), length(arms) - 0:1), arm = c(arms, arms[-1]))
  weights <- rbind(own, sweep(own[-1, , drop = FALSE], 2, own[1, ]))
  if (length(arms) == 3) {
    rows <- rbind(rows, data.frame(quantity = "contrast", arm = "Both doses"))
    weights <- rbind(weights, c(-1, 0.5, 0.5))
  }
  list(rows = rows, weights = weights)
}

# Returns the design rows that give the LS means. Each is the mean of the subjects' rows, as if all were in that arm.
lsmean_rows <- function(formula, subjects) {
  each(levels(subjects$TRT01P), function(arm) {
    subjects$TRT01P[] <- arm
    colMeans(model.matrix(formula, subjects))
  })
}

# Returns the ANCOVA's estimates and variances in one completed dataset, with a row for each subject. The jackknife and
# mice need thousands of these, for which emmeans is too slow.
ancova <- function(formula, subjects) {
  fit <- lm(formula, subjects)
  rows <- quantities_of(subjects)$weights %*% lsmean_rows(formula, subjects)
  list(estimate = drop(rows %*% coef(fit)), variance = diag(rows %*% vcov(fit) %*% t(rows)), df = fit$df.residual)
}

# Tells for each row whether it comes after the subject's last observed value. Rows are in order of subject and visit.
is_after_dropout <- function(trial) {
  ave(is.na(trial$AVAL), trial$USUBJID, FUN = function(missing) rev(cumsum(rev(!missing)) == 0))
}

# Returns the values after equation 6 of Qu and Dai (arXiv:2111.09423): where `returned`, the arm's mean at that visit
# in the dataset `mar`, which was completed under MAR, is subtracted, and the baseline mean is added.
return_to_baseline <- function(mar, returned, target = mean(mar$BASE)) {
  ifelse(returned, mar$AVAL - ave(mar$AVAL, mar$TRT01P, mar$AVISIT) + target, mar$AVAL)
}

# ---- rbmi: conditional means and the jackknife -----------------------------------------------------------------------

# Returns rbmi's table of events. Each subject who stopped has one, at the visit after the last value on treatment.
events_of <- function(trial, strategy) {
  before_event <- transform(trial, AVAL = ifelse(ADT > TRTEDT, NA, AVAL))
  affected <- trial[is_after_dropout(before_event), ]
  first <- affected[!duplicated(affected$USUBJID), ]
  if (!is.null(names(strategy))) strategy <- unname(strategy[first$DCTREAS])
  data.frame(USUBJID = as.character(first$USUBJID), AVISIT = as.character(first$AVISIT), strategy = strategy)
}

# Fits rbmi's imputation model by maximum likelihood, to the trial and to the trial less each subject in turn. Every
# term has its own effect at each visit. With `per_arm`, each arm also has its own effects and covariance.
fit_rbmi <- function(trial, terms, per_arm = TRUE, strategy = "MAR") {
  trial$RETURNED <- is_after_dropout(trial)
  trial$ROW <- seq_len(nrow(trial)) # rbmi renames the subjects, so this finds a row again
  covariates <- c("TRT01P*AVISIT", paste0(terms, if (per_arm) "*AVISIT*TRT01P" else "*AVISIT"))
  rbmi::draws(
    trial, events_of(trial, strategy),
    rbmi::set_vars(subjid = "USUBJID", visit = "AVISIT", outcome = "AVAL", group = "TRT01P", covariates = covariates),
    rbmi::method_condmean(type = "jackknife", same_cov = !per_arm, REML = FALSE),
    quiet = TRUE
  )
}

# Returns the completed datasets: first the trial, and then each jackknife sample. `strategy` is one of rbmi's, or one
# for each reason. Without it, the strategy is the one that the model was fitted with.
impute_rbmi <- function(fitted, trial, strategy = NULL, copied = "Placebo") {
  references <- setNames(rep(copied, nlevels(trial$TRT01P)), levels(trial$TRT01P))
  update <- if (!is.null(strategy)) events_of(trial, strategy)[c("USUBJID", "strategy")]
  rbmi::extract_imputed_dfs(rbmi::impute(fitted, references, update_strategy = update))
}

# Returns the estimates of the first dataset, with the standard errors of the jackknife over the others.
jackknife <- function(datasets, estimate) {
  estimates <- sapply(datasets, estimate)
  left_out <- estimates[, -1]
  n <- ncol(left_out)
  data.frame(
    inference = "jackknife", estimate = estimates[, 1],
    se = sqrt((n - 1) / n * rowSums((left_out - rowMeans(left_out))^2))
  )
}

# Returns the answers of an ANCOVA at each of `visits`. A name with several visits is their average.
conditional_mean_answers <- function(analysis, datasets, formula, visits, source = "rbmi and lm") {
  each(names(visits), function(name) {
    pooled <- jackknife(datasets, function(completed) {
      subjects <- at_endpoint(completed)
      subjects$AVAL <- rowMeans(sapply(visits[[name]], function(visit) completed$AVAL[completed$AVISIT == visit]))
      ancova(formula, subjects)$estimate
    })
    data.frame(analysis, visit = name, quantities_of(datasets[[1]])$rows, pooled, source)
  })
}

# Returns the datasets with new values, which `values` computes from each.
with_values <- function(datasets, values) {
  lapply(datasets, function(completed) replace(completed, "AVAL", list(values(completed))))
}

named <- function(visits) as.list(setNames(visits, visits))
ON_RBMI <- "rbmi; equation 6 in this script; lm"

rbmi_two_arms <- function() {
  terms <- c("BASE", "AGE", "SEX")
  change <- AVAL - BASE ~ TRT01P + BASE + AGE + SEX
  visits <- named(levels(two_arms$AVISIT))
  fits <- list("per-arm" = fit_rbmi(two_arms, terms), common = fit_rbmi(two_arms, terms, per_arm = FALSE))

  reference_based <- each(names(fits), function(model) {
    each(c("MAR", "JR", "CR", "CIR", "LMCF"), function(strategy) {
      datasets <- impute_rbmi(fits[[model]], two_arms, strategy)
      if (strategy == "CR") {
        # rbmi also copies the reference in a dropout's earlier gaps. In rtbmi a gap stays MAR under every strategy.
        mar <- impute_rbmi(fits[[model]], two_arms)
        datasets <- Map(function(cr, mar) transform(cr, AVAL = ifelse(RETURNED, AVAL, mar$AVAL)), datasets, mar)
      }
      conditional_mean_answers(paste0(tolower(strategy), "-", model), datasets, change, visits)
    })
  })

  mar <- impute_rbmi(fits[["per-arm"]], two_arms)
  rtb <- with_values(mar, function(d) return_to_baseline(d, d$RETURNED))
  to_arm <- with_values(mar, function(d) return_to_baseline(d, d$RETURNED, target = ave(d$BASE, d$TRT01P)))
  shifted <- with_values(rtb, function(d) d$AVAL + 2 * (d$RETURNED & d$TRT01P == "Drug"))
  logs <- transform(two_arms, AVAL = log(AVAL), BASE = log(BASE))
  rtb_of_logs <- with_values(impute_rbmi(fit_rbmi(logs, terms), logs), function(d) return_to_baseline(d, d$RETURNED))
  save_answers(
    "rbmi-two-arms",
    reference_based,
    conditional_mean_answers("rtb", rtb, change, visits, ON_RBMI),
    conditional_mean_answers("rtb-to-arm", to_arm, change, visits, ON_RBMI),
    conditional_mean_answers("rtb-delta", shifted, change, named("Week 16"), ON_RBMI),
    conditional_mean_answers("rtb-percent", rtb, update(change, 100 * (AVAL - BASE) / BASE ~ .), visits, ON_RBMI),
    conditional_mean_answers("rtb-log", rtb_of_logs, change, visits, ON_RBMI)
  )
}

# Returns the answers within each sex, from one ANCOVA with a mean for each arm and sex, at each sex's own covariates.
subgroup_answers <- function(analysis, datasets) {
  formula <- AVAL - BASE ~ TRT01P * SEX + BASE
  wanted <- quantities_of(datasets[[1]])
  each(c("F", "M"), function(level) {
    pooled <- jackknife(datasets, function(completed) {
      subjects <- at_endpoint(completed)
      drop(wanted$weights %*% lsmean_rows(formula, subjects[subjects$SEX == level, ]) %*% coef(lm(formula, subjects)))
    })
    data.frame(analysis, visit = "Week 12", subgroup = "SEX", level, wanted$rows, pooled, source = ON_RBMI)
  })
}

rbmi_three_arms <- function() {
  terms <- c("BASE", "SEX")
  change <- AVAL - BASE ~ TRT01P + BASE + SEX
  endpoint <- named("Week 12")
  visits <- c(named(levels(three_arms$AVISIT)), list(Late = c("Week 8", "Week 12")))

  # These three keep the values seen off treatment. rbmi leaves them out of the fit, unless the strategy is MAR.
  mar <- impute_rbmi(fit_rbmi(three_arms, terms), three_arms)
  fit_for_jump <- fit_rbmi(three_arms, terms, strategy = "JR")
  jump <- impute_rbmi(fit_for_jump, three_arms)
  increments <- impute_rbmi(fit_for_jump, three_arms, "CIR")

  # These discard them, and impute them anew.
  fit <- fit_rbmi(on_treatment, terms)
  hypothetical <- impute_rbmi(fit, on_treatment)
  by_reason <- impute_rbmi(fit, on_treatment, c("ADVERSE EVENT" = "JR", "LACK OF EFFICACY" = "CIR", MOVED = "MAR"))
  jump_to_low <- impute_rbmi(fit, on_treatment, "JR", copied = "Low")
  rtb <- with_values(hypothetical, function(d) return_to_baseline(d, d$RETURNED))
  rtb_by_reason <- with_values(
    hypothetical, function(d) return_to_baseline(d, d$RETURNED & d$DCTREAS == "ADVERSE EVENT")
  )

  # This one keeps them, but takes equation 6 from the model that never saw them.
  rtb_kept <- with_values(rtb, function(d) ifelse(is.na(three_arms$AVAL[d$ROW]), d$AVAL, three_arms$AVAL[d$ROW]))

  # A subgroup's level returns to its own baseline mean, or to the trial's plus the level's effect under placebo.
  return_within_sex <- function(d, target) {
    ifelse(d$RETURNED, d$AVAL - ave(d$AVAL, d$TRT01P, d$AVISIT, d$SEX) + target, d$AVAL)
  }
  to_level <- with_values(hypothetical, function(d) return_within_sex(d, ave(d$BASE, d$SEX)))
  to_reference <- with_values(hypothetical, function(d) {
    placebo <- subset(at_endpoint(d), TRT01P == "Placebo")
    effect <- tapply(placebo$AVAL, placebo$SEX, mean) - mean(placebo$AVAL)
    return_within_sex(d, mean(d$BASE) + as.vector(effect[d$SEX]))
  })

  save_answers(
    "rbmi-three-arms",
    conditional_mean_answers("mar", mar, change, visits),
    conditional_mean_answers("jr", jump, change, visits),
    conditional_mean_answers("cir", increments, change, visits),
    conditional_mean_answers("hypothetical", hypothetical, change, visits),
    conditional_mean_answers("by-reason", by_reason, change, visits),
    conditional_mean_answers("jr-to-low", jump_to_low, change, visits),
    conditional_mean_answers("rtb", rtb, change, visits, ON_RBMI),
    conditional_mean_answers("rtb-by-reason", rtb_by_reason, change, visits, ON_RBMI),
    conditional_mean_answers("rtb-kept", rtb_kept, change, endpoint, ON_RBMI),
    subgroup_answers("rtb", to_reference),
    subgroup_answers("rtb-to-level", to_level)
  )
}

# ---- mice: multiple imputation and Rubin's rules ---------------------------------------------------------------------

# Returns the endpoint's rows of `m` datasets that mice completed by Bayesian linear regression, in each arm by itself.
# Without gaps, one pass that regresses each visit on the earlier ones is an exact posterior draw. With gaps, each visit
# is regressed on all the others, in ten passes.
impute_mice <- function(trial, m, has_gaps) {
  subjects <- at_endpoint(trial)
  values <- matrix(
    trial$AVAL, nrow(subjects), byrow = TRUE, dimnames = list(NULL, paste0("Y", seq_len(nlevels(trial$AVISIT))))
  )
  wide <- data.frame(subjects[c("BASE", "AGE", "SEX")], values)
  predictors <- mice::make.predictorMatrix(wide)
  if (!has_gaps) predictors[upper.tri(predictors)] <- 0

  endpoints <- matrix(subjects$AVAL, nrow(subjects), m)
  for (rows in split(seq_len(nrow(subjects)), subjects$TRT01P)) {
    for (batch in split(seq_len(m), (seq_len(m) - 1) %/% 50)) { # mice is slow if it is asked for thousands at once
      imputed <- mice::mice(
        wide[rows, ], m = length(batch), method = "norm", predictorMatrix = predictors,
        maxit = if (has_gaps) 10 else 1, printFlag = FALSE
      )
      endpoints[rows[is.na(subjects$AVAL[rows])], batch] <- as.matrix(imputed$imp[[ncol(wide)]])
    }
  }
  subjects$RETURNED <- is.na(subjects$AVAL)
  lapply(seq_len(m), function(i) replace(subjects, "AVAL", list(endpoints[, i])))
}

# Returns mice's pooled estimate, SE and degrees of freedom, each with its Monte Carlo error. That error comes from a
# jackknife over the imputations, which leaves out each of 200 groups of them in turn.
rubin_answers <- function(analysis, datasets, source) {
  fits <- lapply(datasets, ancova, formula = AVAL - BASE ~ TRT01P + BASE + AGE + SEX)
  estimates <- sapply(fits, `[[`, "estimate")
  variances <- sapply(fits, `[[`, "variance")
  group <- seq_along(datasets) %% 200 + 1
  pooled <- each(seq_len(nrow(estimates)), function(row) {
    without <- function(left_out) {
      kept <- group != left_out
      rubin <- mice::pool.scalar(estimates[row, kept], variances[row, kept], n = fits[[1]]$df, k = 0)
      c(estimate = rubin$qbar, se = sqrt(rubin$t), df = rubin$df)
    }
    figures <- jackknife(0:200, without)
    setNames(c(figures$estimate, figures$se), c("estimate", "se", "df", "estimate_error", "se_error", "df_error"))
  })
  rows <- quantities_of(datasets[[1]])$rows
  data.frame(analysis, visit = "Week 16", rows, inference = "rubin", pooled, imputations = length(datasets), source)
}

mice_two_arms <- function() {
  three_strategies <- function(suffix, mar) {
    rtb <- with_values(mar, function(d) return_to_baseline(d, d$RETURNED))
    # Equation 7 of Qu and Dai also gives the returned values the baseline's SD.
    rtb_variance <- with_values(mar, function(d) {
      standardised <- ave(d$AVAL, d$TRT01P, FUN = function(y) (y - mean(y)) / sd(y))
      ifelse(d$RETURNED, standardised * sd(d$BASE) + mean(d$BASE), d$AVAL)
    })
    rbind(
      rubin_answers(paste0("mar", suffix), mar, "mice and lm"),
      rubin_answers(paste0("rtb", suffix), rtb, "mice; equation 6 in this script; lm"),
      rubin_answers(paste0("rtb-variance", suffix), rtb_variance, "mice; equation 7 in this script; lm")
    )
  }
  set.seed(2)
  no_gaps <- three_strategies("-no-gaps", impute_mice(subset(two_arms, NOGAPFL == "Y"), m = 2000, has_gaps = FALSE))
  set.seed(3)
  with_gaps <- three_strategies("", impute_mice(two_arms, m = 600, has_gaps = TRUE))
  save_answers("mice", no_gaps, with_gaps)
}

# ---- mmrm and emmeans: the mixed model -------------------------------------------------------------------------------

# Returns what emmeans says of the combinations of `means` in the rows of `weights`.
emmeans_answers <- function(means, weights) {
  said <- summary(contrast(means, as.data.frame(t(weights))), infer = TRUE, adjust = "none")
  setNames(
    as.data.frame(said)[c("estimate", "SE", "df", "lower.CL", "upper.CL", "p.value")],
    c("estimate", "se", "df", "lower", "upper", "p_value")
  )
}

# Fits by REML. The optimiser's default leaves an error in about the fourth digit, so it is told to go on.
fit_mmrm <- function(formula, trial, inference) {
  method <- if (inference == "kenward-roger") "Kenward-Roger" else "Satterthwaite"
  vcov <- c("kenward-roger" = "Kenward-Roger-Linear", satterthwaite = "Asymptotic", sandwich = "Empirical")[[inference]]
  mmrm(
    formula, droplevels(trial[!is.na(trial$AVAL), ]), method = method, vcov = vcov,
    optimizer = "BFGS", optimizer_control = list(reltol = 1e-16, maxit = 10000)
  )
}

INFERENCES <- c("kenward-roger", "satterthwaite", "sandwich")

mmrm_answers <- function(analysis, formula, trial, visits, weights = "proportional") {
  wanted <- quantities_of(trial)
  each(INFERENCES, function(inference) {
    means <- emmeans(fit_mmrm(formula, trial, inference), ~ TRT01P * AVISIT, weights = weights)
    each(names(visits), function(visit) {
      share <- levels(trial$AVISIT) %in% visits[[visit]] / length(visits[[visit]])
      answers <- emmeans_answers(means, t(share) %x% wanted$weights)
      data.frame(analysis, visit, wanted$rows, inference, answers, source = "mmrm and emmeans")
    })
  })
}

mmrm_two_arms <- function() {
  trial <- transform(two_arms, CHG = AVAL - BASE)
  save_answers("mmrm-two-arms", each(c("us", "toeph", "ar1h", "csh", "toep", "ar1", "cs"), function(structure) {
    formula <- as.formula(
      paste0("CHG ~ TRT01P * AVISIT + BASE * AVISIT + AGE + SEX + ", structure, "(AVISIT | USUBJID)")
    )
    mmrm_answers(structure, formula, trial, named(c("Week 8", "Week 16")))
  }))
}

# Returns the comparisons within each sex at the endpoint, and the test that they are the same in both.
mmrm_subgroup_answers <- function(analysis, trial) {
  wanted <- quantities_of(trial)
  compares <- wanted$rows$quantity != "lsmean"
  each(INFERENCES, function(inference) {
    fit <- fit_mmrm(CHG ~ TRT01P * SEX * AVISIT + BASE * AVISIT + REGION + us(AVISIT | USUBJID), trial, inference)
    means <- emmeans(fit, ~ TRT01P * SEX, at = list(AVISIT = "Week 12"))
    within <- each(levels(trial$SEX), function(level) {
      weights <- t(levels(trial$SEX) == level) %x% wanted$weights[compares, ]
      data.frame(level, wanted$rows[compares, ], emmeans_answers(means, weights))
    })
    # Fai and Cornelius's degrees of freedom depend on how the hypothesis is written. Like rtbmi, this takes orthonormal
    # contrasts, which favour no arm. Differences from placebo would give the same F, on other degrees of freedom.
    test <- df_md(fit, t(contr.poly(2) %x% contr.poly(3)) %*% means@linfct)
    within[nrow(within) + 1, c("quantity", "df", "p_value")] <- list("interaction", test$denom_df, test$p_val)
    data.frame(analysis, visit = "Week 12", subgroup = "SEX", within, inference, source = "mmrm and emmeans")
  })
}

MMRM_OF_THREE_ARMS <- CHG ~ TRT01P * AVISIT + BASE * AVISIT + REGION + us(AVISIT | USUBJID)

mmrm_three_arms <- function() {
  trial <- transform(three_arms, CHG = AVAL - BASE)
  endpoint <- named("Week 12")
  formula <- MMRM_OF_THREE_ARMS
  by_visit <- CHG ~ TRT01P * AVISIT + BASE + REGION * AVISIT + us(AVISIT | USUBJID)
  save_answers(
    "mmrm-three-arms",
    mmrm_answers("mmrm", formula, trial, c(endpoint, list(Late = c("Week 8", "Week 12")))),
    mmrm_subgroup_answers("mmrm", trial),
    mmrm_answers("equal-weights", formula, trial, endpoint, weights = "equal"),
    mmrm_answers("by-visit", by_visit, trial, endpoint),
    mmrm_answers("hypothetical", formula, transform(on_treatment, CHG = AVAL - BASE), endpoint),
    mmrm_answers("percent", formula, transform(trial, CHG = 100 * CHG / BASE), endpoint),
    mmrm_answers("log", formula, transform(trial, CHG = log(AVAL / BASE), BASE = log(BASE)), endpoint)
  )
}

# ---- lm, emmeans, sandwich and RobinCar2: the ANCOVA -----------------------------------------------------------------

# With the baseline carried forward, nothing is drawn at the endpoint, so these answers have no Monte Carlo error.
carried_forward <- transform(at_endpoint(three_arms), CHG = ifelse(is.na(AVAL), 0, AVAL - BASE))

# Returns the estimates and SEs of the combinations of `means`, whose covariance matrix is `covariance`.
combine_arms <- function(means, covariance, weights) {
  data.frame(estimate = drop(weights %*% means), se = sqrt(diag(weights %*% covariance %*% t(weights))))
}

ancova_three_arms <- function() {
  subjects <- carried_forward
  wanted <- quantities_of(subjects)
  label <- function(analysis, answers, source, rows = wanted$rows) {
    data.frame(analysis, visit = "Week 12", rows, inference = "rubin", answers, source)
  }
  from_emmeans <- function(fit, weights = "proportional", ...) {
    emmeans_answers(emmeans(fit, ~TRT01P, weights = weights, ...), wanted$weights)
  }
  fit <- lm(CHG ~ TRT01P + BASE + AGE + REGION, subjects)
  robust <- each(c("HC0", "HC1", "HC2", "HC3"), function(type) {
    label(tolower(type), from_emmeans(fit, vcov. = sandwich::vcovHC(fit, type)), "emmeans and sandwich")
  })

  # A ratio is the difference in logs transformed back, and its SE stays on the log scale.
  logs <- transform(subjects, CHG = log(1 + CHG / BASE), BASE = log(BASE))
  ratios <- transform(
    from_emmeans(lm(formula(fit), logs)), estimate = exp(estimate), lower = exp(lower), upper = exp(upper)
  )
  ratio_names <- c(lsmean = "ratio-to-baseline", difference = "ratio", contrast = "contrast-ratio")
  ratio_rows <- transform(wanted$rows, quantity = unname(ratio_names[quantity]))

  # Each arm has its own slopes. The variance is that of Ye, Shao, Yi and Zhao (JASA 2023), from RobinCar2's
  # residuals and predictions. RobinCar2's own variance takes part of the covariates' spread within each arm, so the two
  # agree only in large trials.
  own_slopes <- predict_counterfactual(lm(CHG ~ TRT01P * (BASE + AGE + REGION), subjects), TRT01P ~ 1, subjects)
  within_arms <- tapply(own_slopes$residual, subjects$TRT01P, function(r) var(r) / length(r))
  covariance <- diag(as.vector(within_arms)) + var(own_slopes$predictions) / nrow(subjects)
  interactions <- combine_arms(own_slopes$estimate, covariance, wanted$weights)
  cat("With interactions, the SEs are these multiples of RobinCar2's own:\n")
  print(interactions$se / combine_arms(own_slopes$estimate, own_slopes$variance, wanted$weights)$se)

  # A subgroup's LS means are at the covariates of its own subjects.
  by_sex <- lm(CHG ~ TRT01P * SEX + BASE + AGE, subjects)
  subgroups <- each(levels(subjects$SEX), function(level) {
    own <- subjects[subjects$SEX == level, ]
    answers <- from_emmeans(by_sex, at = list(SEX = level, BASE = mean(own$BASE), AGE = mean(own$AGE)))
    cbind(label("subgroups", answers, "lm and emmeans"), subgroup = "SEX", level)
  })
  f_test <- anova(lm(CHG ~ TRT01P + SEX + BASE + AGE, subjects), by_sex)[2, ]
  interaction <- data.frame(df = f_test$Res.Df, p_value = f_test$`Pr(>F)`)

  save_answers(
    "ancova",
    label("model", from_emmeans(fit), "lm and emmeans"),
    label("equal-weights", from_emmeans(fit, weights = "equal"), "lm and emmeans"),
    robust,
    label("log", ratios, "lm and emmeans", ratio_rows),
    label("interactions", interactions, "RobinCar2; the variance in this script"),
    subgroups,
    label("subgroups", interaction, "anova", data.frame(subgroup = "SEX", quantity = "interaction"))
  )
}

# ---- glm, RobinCar2 and PropCIs: responders --------------------------------------------------------------------------

responder_answers <- function(responder, responds) {
  subjects <- transform(at_endpoint(three_arms), RESPONDS = as.numeric(responds & !is.na(responds)))
  wanted <- quantities_of(subjects)
  label <- function(quantity, arm, answers, source) {
    data.frame(
      analysis = "responders", visit = "Week 12", responder, quantity, arm, inference = "rubin", answers, source
    )
  }
  risks <- unname(
    c(lsmean = "proportion", difference = "risk-difference", contrast = "risk-contrast")[wanted$rows$quantity]
  )

  # Wilson's interval for each proportion, and Miettinen and Nurminen's for each difference.
  x <- as.vector(tapply(subjects$RESPONDS, subjects$TRT01P, sum))
  n <- as.vector(table(subjects$TRT01P))
  limits <- rbind(
    each(1:3, function(arm) prop.test(x[arm], n[arm], correct = FALSE)$conf.int),
    each(2:3, function(arm) PropCIs::diffscoreci(x[arm], n[arm], x[1], n[1], 0.95)$conf.int),
    NA
  )
  plain <- combine_arms(x / n, diag(x / n * (1 - x / n) / n), wanted$weights)

  fit <- glm(RESPONDS ~ TRT01P + BASE + AGE + REGION, binomial, subjects, control = list(epsilon = 1e-14))
  log_odds <- coef(summary(fit))[2:3, ]
  wald <- exp(confint.default(fit)[2:3, ])
  odds <- data.frame(
    estimate = exp(log_odds[, 1]), se = log_odds[, 2], lower = wald[, 1], upper = wald[, 2], p_value = log_odds[, 4]
  )

  # With `decompose = FALSE`, RobinCar2 takes each arm's residual variance from its residuals, as rtbmi does.
  standardised <- predict_counterfactual(fit, TRT01P ~ 1, subjects, vcov_args = list(decompose = FALSE))
  adjusted <- combine_arms(standardised$estimate, standardised$variance, wanted$weights)
  cat("For adjusted risks, the SEs are these multiples of RobinCar2's default:\n")
  print(adjusted$se / combine_arms(standardised$estimate, vcovG(standardised), wanted$weights)$se)

  list(
    label(risks, wanted$rows$arm, data.frame(plain, lower = limits[, 1], upper = limits[, 2]), "prop.test and PropCIs"),
    label("odds-ratio", levels(subjects$TRT01P)[-1], odds, "glm"),
    label(paste0("adjusted-", risks), wanted$rows$arm, adjusted, "RobinCar2")
  )
}

responders_three_arms <- function() {
  subjects <- at_endpoint(three_arms)
  do.call(save_answers, c(
    "responders",
    responder_answers("Fall of 3", round(subjects$AVAL - subjects$BASE, 1) <= -3),
    responder_answers("Below 28", subjects$AVAL < 28 & subjects$DCTREAS != "LACK OF EFFICACY")
  ))
}

# ---- graphicalMCP and p.adjust: testing procedures -------------------------------------------------------------------

testing_three_arms <- function() {
  trial <- transform(three_arms, CHG = AVAL - BASE)
  rows <- mmrm_answers("mmrm", MMRM_OF_THREE_ARMS, trial, named(levels(trial$AVISIT)))
  rows <- subset(rows, quantity != "lsmean" & inference == "kenward-roger")
  # The p-values of these hypotheses lie close enough together for Holm's and Hochberg's procedures to differ.
  name <- paste(c("High", "Both doses"), "at Week", rep(c(12, 8, 4), each = 2))
  p_value <- rows$p_value[match(name, paste(rows$arm, "at", rows$visit))]

  by_graph <- function(weights, transitions) {
    graph <- graphicalMCP::graph_create(weights, transitions)
    outputs <- graphicalMCP::graph_test_shortcut(graph, p_value, alpha = 0.05)$outputs
    data.frame(
      name, p_value, adjusted_p = unname(outputs$adjusted_p), rejected = unname(outputs$rejected),
      source = "graphicalMCP"
    )
  }
  save_answers("testing-sequence", by_graph(c(1, 0, 0, 0, 0, 0), rbind(cbind(0, diag(5)), 0)))
  save_answers("testing-holm", by_graph(rep(1 / 6, 6), (1 - diag(6)) / 5))
  save_answers("testing-graph", by_graph(c(0.6, 0.4, 0, 0, 0, 0), rbind(
    c(0, 0.5, 0.5, 0, 0, 0),
    c(0.25, 0, 0, 0.75, 0, 0),
    c(0, 0.2, 0, 0, 0.8, 0),
    c(0.5, 0, 0, 0, 0, 0.5),
    c(0, 1, 0, 0, 0, 0),
    c(1, 0, 0, 0, 0, 0)
  )))
  adjusted_p <- p.adjust(p_value, "hochberg")
  save_answers(
    "testing-hochberg", data.frame(name, p_value, adjusted_p, rejected = adjusted_p <= 0.05, source = "p.adjust")
  )
}

# ---- Everything, and the versions that made it -----------------------------------------------------------------------

# A library that holds only some of a package's functions says so in the field Excerpt of its DESCRIPTION.
save_versions <- function() {
  package <- c("base", "mmrm", "emmeans", "sandwich", "mice", "PropCIs", "rbmi", "RobinCar2", "graphicalMCP")
  field <- function(name) sapply(package, packageDescription, fields = name)
  versions <- data.frame(package, version = field("Version"), excerpt = field("Excerpt"))
  write.csv(versions, file.path("answers", "versions.csv"), row.names = FALSE, quote = FALSE, na = "")
}

ancova_three_arms()
responders_three_arms()
mmrm_two_arms()
mmrm_three_arms()
testing_three_arms()
rbmi_two_arms()
rbmi_three_arms()
mice_two_arms()
save_versions()
