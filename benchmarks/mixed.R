# Fit one mixed model with lme4 at every time, or with mgcv. Usage: Rscript mixed.R JOB.json RESULT.json
suppressMessages({library(lme4); library(mgcv); library(jsonlite)})
paths <- commandArgs(trailingOnly = TRUE)
job <- fromJSON(paths[1])
data <- as.data.frame(job$scalars)
for (name in job$factors) data[[name]] <- factor(data[[name]])
cpu <- function(timing) timing[["user.self"]] + timing[["sys.self"]]
test <- data[!job$train, ]
m <- length(job$times)

with_lme4 <- function() {
  fit_at <- function(j) lmer(as.formula(job$formula), cbind(data, y = job$y[, j])[job$train, ])
  suppressWarnings(suppressMessages({
    fit_at(1)
    seconds <- cpu(system.time(fits <- lapply(seq_len(m), fit_at)))
  }))
  effect <- sapply(fits, function(fit) fixef(fit)[[job$term]])
  # fastFMM smooths the pointwise estimates afterwards.
  times <- job$times
  list(
    seconds = seconds,
    predicted = sapply(fits, predict, test, allow.new.levels = TRUE),
    spread = matrix(sapply(fits, sigma), nrow(test), m, byrow = TRUE),
    effect = effect,
    smoothed = as.vector(fitted(gam(effect ~ s(times, bs = "cr", k = min(30, m %/% 2)), method = "REML"))),
    se = sapply(fits, function(fit) sqrt(vcov(fit)[job$term, job$term]))
  )
}

with_mgcv <- function() {
  long <- function(rows) cbind(rows[rep(seq_len(nrow(rows)), m), ], t = rep(job$times, each = nrow(rows)))
  training <- cbind(long(data[job$train, ]), y = as.vector(job$y[job$train, ]))
  formula <- as.formula(job$formula)
  seconds <- cpu(system.time(fit <- suppressWarnings(bam(formula, data = training, discrete = TRUE))))
  predicted <- predict(fit, long(test))
  unit <- long(test[1, ])
  unit[[job$term]] <- 1
  effect <- predict(fit, unit, type = "terms", se.fit = TRUE)
  column <- paste0("s(t):", job$term)
  list(
    seconds = seconds,
    predicted = matrix(predicted, nrow(test)),
    spread = matrix(sqrt(fit$sig2), nrow(test), m),
    effect = as.vector(effect$fit[, column]),
    se = as.vector(effect$se.fit[, column])
  )
}

write_json(get(paste0("with_", job$engine))(), paths[2], digits = NA, auto_unbox = TRUE)
