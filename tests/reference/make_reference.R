# Simulates data, fits them with nlme and mgcv, and freezes both in reference.json.
# Run from this folder: Rscript make_reference.R
suppressMessages({library(nlme); library(mgcv); library(splines); library(jsonlite)})
set.seed(1)

n <- 60
s <- c(0, 1, 2, 3.5, 5, 6, 7.5, 9, 10)
t <- c(1, 2, 3, 4.5, 6, 7, 8, 9)
m <- length(t)
x <- round(1 + matrix(rnorm(n * 5), n) %*% cos(outer(0:4, s) * pi / 10) + rnorm(n * length(s), sd = 0.1), 3)
u <- rowMeans(x[, 1:4]) - 1
v <- rowMeans(x[, 6:9]) - 1
w <- round(runif(n, 0.5, 2), 2)
covariance <- function(nu, t) nu[1] * exp(-nu[2] / 2 * outer(t, t, "-")^2) + nu[3] * diag(length(t))
noise <- matrix(rnorm(n * m), n) %*% chol(covariance(c(0.3, 0.4, 0.15), t))
y <- round(outer(u, sin(t / 2)) + outer(u * v, t / 20) + noise, 3)
trials <- sample(1:8, n, replace = TRUE)
outcomes <- list(
  case = rbinom(n, 1, plogis(u - v)),
  share = rbinom(n, trials, plogis(u - v)) / trials,
  count = rpois(n, exp(1 + u / 2 - v / 4)),
  level = round(u - v + rnorm(n, sd = 0.5), 3)
)
gaps <- matrix(runif(n * m) < 0.2, n)

splines <- function(at, k, ends) {
  splineDesign(c(rep(ends[1], 3), seq(ends[1], ends[2], length.out = k - 2), rep(ends[2], 3)), at)
}
integrals <- function(k) {
  product <- function(a, b) integrate(function(at) {
    B <- splines(at, k, range(s)); B[, a] * B[, b]
  }, min(s), max(s), rel.tol = 1e-12)$value
  t(qr.solve(splines(s, k, range(s)), t(x))) %*% outer(1:k, 1:k, Vectorize(product))
}
differences <- function(k) crossprod(diff(diag(k), differences = 2))
kx <- 4
ky <- 5
z <- integrals(kx)
psi <- splines(t, ky, range(t))
long <- data.frame(y = c(t(y)), t = t, id = rep(1:n, each = m), v = rep(mean(w) / w, each = m), gap = c(t(gaps)))

likelihood_fit <- function(order, kernel, gappy, weighted) {
  Z <- cbind(1, z, if (order == 2) poly(z, degree = 2, raw = TRUE)[, attr(poly(z, degree = 2), "degree") == 2])
  X <- kronecker(Z, psi)
  d <- long
  d$X <- X
  d <- d[!(gappy & d$gap), ]
  shape <- if (kernel == "gp") corGaus else corExp
  fit <- gls(y ~ X - 1, d, shape(c(2, 0.3), ~ t | id, nugget = TRUE), weights = if (weighted) varFixed(~v),
             method = "ML", control = glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500))
  p <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  rate <- if (kernel == "gp") 2 / p[[1]]^2 else 1 / p[[1]]
  list(order = order, errors = kernel, gaps = gappy, weighted = weighted, llf = c(logLik(fit)), aic = AIC(fit),
       nu = c(fit$sigma^2 * (1 - p[[2]]), rate, fit$sigma^2 * p[[2]]), fitted = c(X %*% coef(fit))[1:(3 * m)])
}

# The paper's full tensor of coefficients. The errors are whitened, as mgcv takes independent ones.
penalized_fit <- function(order, nu, gappy, lam) {
  Z <- cbind(1, z, if (order == 2) z[, rep(1:kx, each = kx)] * z[, rep(1:kx, kx)])
  D <- differences(kx)
  blocks <- list(matrix(0), D, kronecker(D, diag(kx)) + kronecker(diag(kx), D))[1:(order + 1)]
  S <- kronecker(as.matrix(Matrix::bdiag(blocks)), diag(ky)) + kronecker(diag(ncol(Z)), differences(ky))
  X <- kronecker(Z, psi)
  kept <- !(gappy & long$gap)
  root <- t(chol(kronecker(diag(n), covariance(nu, t))[kept, kept]))
  d <- list(y = forwardsolve(root, long$y[kept]), X = forwardsolve(root, X[kept, ]))
  fit <- gam(y ~ X - 1, data = d, paraPen = list(X = list(S, sp = n * lam)))
  list(order = order, nu = nu, gaps = gappy, lam = lam, edf = sum(fit$edf), fitted = c(X %*% coef(fit))[1:(3 * m)])
}

scalar_fit <- function(response, family, weights, lam) {
  X <- integrals(6)
  prior <- switch(weights, none = rep(1, n), trials = trials, w = w / mean(w))
  fit <- gam(outcomes[[response]] ~ X, family = family, weights = prior, control = list(epsilon = 1e-12),
             paraPen = list(X = list(differences(6), sp = n * lam)))
  list(response = response, family = family, weights = weights, lam = lam, edf = sum(fit$edf),
       llf = c(logLik(fit)), explained = summary(fit)$dev.expl, fitted = unname(fitted(fit))[1:10])
}

write_json(list(
  versions = list(nlme = format(packageVersion("nlme")), mgcv = format(packageVersion("mgcv"))),
  data = c(list(s = s, t = t, x = x, y = y, gaps = gaps * 1, w = w, trials = trials), outcomes),
  nlme = list(
    likelihood_fit(1, "gp", FALSE, FALSE), likelihood_fit(2, "gp", FALSE, FALSE),
    likelihood_fit(2, "gp", TRUE, FALSE), likelihood_fit(2, "gp", FALSE, TRUE),
    likelihood_fit(1, "exponential", FALSE, FALSE), likelihood_fit(1, "exponential", TRUE, TRUE)
  ),
  mgcv = list(
    penalized_fit(1, c(0, 0, 0.5), FALSE, 1), penalized_fit(1, c(0.3, 0.4, 0.15), TRUE, 0.1),
    penalized_fit(2, c(0.3, 0.4, 0.15), FALSE, 10), penalized_fit(2, c(0, 0, 0.5), TRUE, 0.1)
  ),
  mgcv_scalar = list(
    scalar_fit("level", "gaussian", "w", 0.1), scalar_fit("case", "binomial", "none", 0.02),
    scalar_fit("share", "binomial", "trials", 0.1), scalar_fit("count", "poisson", "none", 0.5)
  )
), "reference.json", auto_unbox = TRUE, digits = I(11))
