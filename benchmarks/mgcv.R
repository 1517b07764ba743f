# Fit one model with mgcv, and predict the test subjects. Usage: Rscript mgcv.R JOB.json RESULT.json
#
# The formula sees one row for each subject and time: the response y, the time t, each scalar, and for a curve x
#   x        its value at t, if it shares the response's grid
#   x.s x.t  matrices of its own times and of t
#   x.f x.h  its centred values times trapezoidal weights: over all s, and over s <= t
# A job with a `table` gives those rows itself, with a column `train`.
suppressMessages({library(mgcv); library(jsonlite)})
paths <- commandArgs(trailingOnly = TRUE)
job <- fromJSON(paths[1])

lengthen <- function(job) {
  times <- job$times
  n <- length(job$train)
  subject_of <- rep(seq_len(n), each = length(times))
  time_of <- rep(seq_along(times), n)

  trapezoid <- function(grid) (c(diff(grid), 0) + c(0, diff(grid))) / 2
  wanted <- function(name) name %in% all.vars(as.formula(job$formula))

  long <- data.frame(y = as.vector(t(job$y)), t = times[time_of])
  for (name in names(job$scalars)) long[[name]] <- job$scalars[[name]][subject_of]
  for (name in job$factors) long[[name]] <- factor(long[[name]])
  for (name in names(job$curves)) {
    grid <- job$curves[[name]]$grid
    values <- job$curves[[name]]$values
    centred <- sweep(values, 2, colMeans(values[job$train, ]))
    spread <- function(row) matrix(row, nrow(long), length(grid), byrow = TRUE)
    past <- function(end) c(trapezoid(grid[grid <= end]), numeric(sum(grid > end)))
    columns <- list(
      function() centred[cbind(subject_of, time_of)],
      function() spread(grid),
      function() matrix(long$t, nrow(long), length(grid)),
      function() centred[subject_of, ] * spread(trapezoid(grid)),
      function() centred[subject_of, ] * t(sapply(times, past))[time_of, ]
    )
    names(columns) <- paste0(name, c("", ".s", ".t", ".f", ".h"))
    for (column in Filter(wanted, names(columns))) long[[column]] <- columns[[column]]()
  }

  long$train <- job$train[subject_of]
  long
}

long <- if (is.null(job$table)) lengthen(job) else as.data.frame(job$table)
training <- long[long$train & !is.na(long$y), ]
formula <- as.formula(job$formula)
family <- eval(str2lang(job$family))
fit_once <- function() switch(job$engine,
  gam = gam(formula, family, training, method = "REML"),
  bam = bam(formula, family, training, method = "fREML"),
  discrete = bam(formula, family, training, method = "fREML", discrete = TRUE, drop.unused.levels = FALSE)
)
cpu <- function(timing) timing[["user.self"]] + timing[["sys.self"]]
# A short first fit is mostly the loading of code, so short fits are repeated and the least time counts.
seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 1) seconds <- c(seconds, cpu(system.time(fit <- fit_once())))
predicted <- predict(fit, long[!long$train, ], type = "response")
write_json(list(seconds = min(seconds), predicted = as.vector(predicted)), paths[2], digits = NA, auto_unbox = TRUE)
