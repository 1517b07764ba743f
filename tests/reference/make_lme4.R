# Simulates unbalanced designs, fits them with lme4 at each time, and freezes both in lme4.json.
# Run from this folder: Rscript make_lme4.R
suppressMessages({library(lme4); library(jsonlite)})
set.seed(1)

t <- seq(0, 1, length.out = 6)
curves <- function(n) matrix(rnorm(n * 4), n) %*% (cos(pi * outer(0:3, t)) / c(1, 1.5, 3, 5))
data <- expand.grid(item = 1:6, visit = 1:3, subject = 1:24)
data <- data[runif(nrow(data)) < 0.3 + 0.7 * (data$subject %% 3) / 2, ]
data <- data[data$subject != 1 | !duplicated(data$subject), ]
n <- nrow(data)
data$x <- round(rnorm(n, 2), 2)
data$arm <- c("a", "b")[1 + data$subject %% 2]
data$pace <- sample(c("fast", "slow"), n, replace = TRUE)
data$w <- round(runif(n, 0.5, 2), 2)
subject <- curves(24)
base <- outer(data$x, sin(3 * t)) + outer(data$arm == "b", t) + subject[data$subject, ] +
  0.6 * curves(n) + rnorm(n * length(t), sd = 0.2)
visit <- 0.7 * curves(72)[3 * (data$subject - 1) + data$visit, ]
item <- 0.8 * curves(6)[data$item, ]
slope <- data$x * (0.5 * curves(24) + 0.2 * subject)[data$subject, ]
pace <- (data$pace == "slow") * curves(24)[data$subject, ]

fit <- function(random, y, weighted = FALSE) {
  y <- round(y, 3)
  formula <- paste("y ~ x + arm +", random)
  times <- lapply(seq_along(t), function(j) {
    own <- cbind(data, y = y[, j], weight = if (weighted) data$w else 1)
    model <- suppressMessages(lmer(formula, own, weights = weight,
                                   control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9))))
    list(
      coef = fixef(model), se = sqrt(diag(as.matrix(vcov(model)))), residual = sigma(model)^2,
      covariances = lapply(VarCorr(model), function(x) unname(x[, , drop = FALSE])),
      subjects = round(ranef(model)$subject[, 1], 5)
    )
  })
  list(formula = formula, weighted = weighted, y = y, times = times)
}

models <- list(
  nested = fit("(1 | subject/visit)", base + visit),
  crossed = fit("(1 | subject) + (1 | item)", base + item),
  slope = fit("(1 + x | subject)", base + slope),
  factor_slope = fit("pace + (1 + pace | subject)", base + pace),
  everything = fit("(1 + x | subject) + (1 | subject:visit) + (1 | item)", base + slope + visit + item, TRUE),
  boundary = fit("(1 + x | subject) + (1 | item)", base)
)

link <- 0.5 * data$x - 1 + subject[data$subject, 1]
outcomes <- list(binomial = rbinom(n, 1, plogis(link)), poisson = rpois(n, exp(link)))
families <- sapply(names(outcomes), simplify = FALSE, function(family) {
  model <- glmer(y ~ x + (1 | subject), cbind(data, y = outcomes[[family]]), family)
  list(y = outcomes[[family]], x = coef(summary(model))["x", 1:2], sd = sqrt(VarCorr(model)$subject[1]))
})
rownames(data) <- NULL
frozen <- list(t = t, data = as.list(data), models = models, families = families)
write_json(frozen, "lme4.json", digits = I(7), auto_unbox = TRUE)
