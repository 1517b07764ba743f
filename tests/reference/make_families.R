# Simulates count, binary and positive curves, fits them with mgcv, and freezes both in families.json.
# Run from this folder: Rscript make_families.R
suppressMessages({library(mgcv); library(splines); library(jsonlite)})
set.seed(2)

n <- 40
s <- c(0, 1, 2, 3.5, 5, 6, 7.5, 9, 10)
t <- c(1, 2, 3, 4.5, 6, 7, 8, 9)
m <- length(t)
x <- round(1 + matrix(rnorm(n * 5), n) %*% cos(outer(0:4, s) * pi / 10) + rnorm(n * length(s), sd = 0.1), 3)
link <- outer(rowMeans(x[, 1:4]) - 1, sin(t / 2)) / 2 + outer(rep(1, n), cos(t / 2)) / 2
draw <- function(values) matrix(values, n)
exposure <- draw(round(runif(n * m, 0.5, 3), 2))
trials <- draw(sample(1:8, n * m, replace = TRUE))
gaps <- draw(runif(n * m) < 0.2)
outcomes <- list(
  count = draw(rpois(n * m, exposure * exp(link))),
  burst = draw(rnbinom(n * m, size = 2, mu = exp(1 + link))),
  active = draw(rbinom(n * m, 1, plogis(link))),
  hits = draw(rbinom(n * m, trials, plogis(link))),
  level = draw(signif(rgamma(n * m, 4, 4 / exp(link)), 4))
)

splines <- function(at, k, ends) {
  splineDesign(c(rep(ends[1], 3), seq(ends[1], ends[2], length.out = k - 2), rep(ends[2], 3)), at)
}
kx <- 4
ky <- 5
product <- function(a, b) integrate(function(at) {
  B <- splines(at, kx, range(s)); B[, a] * B[, b]
}, min(s), max(s), rel.tol = 1e-12)$value
z <- t(qr.solve(splines(s, kx, range(s)), t(x))) %*% outer(1:kx, 1:kx, Vectorize(product))
X <- kronecker(cbind(1, z), splines(t, ky, range(t)))
differences <- function(k) crossprod(diff(diag(k), differences = 2))
S <- kronecker(as.matrix(Matrix::bdiag(0, differences(kx))), diag(ky)) + kronecker(diag(kx + 1), differences(ky))
long <- function(values) c(t(values))

# The penalty is added to the deviance, whatever the dispersion.
fit_one <- function(response, name, family, lam, gappy) {
  prior <- if (response == "hits") long(trials) else rep(1, n * m)
  shift <- if (response == "count") log(long(exposure)) else rep(0, n * m)
  kept <- !(gappy & long(gaps))
  d <- list(y = (long(outcomes[[response]]) / prior)[kept], X = X[kept, ], o = shift[kept], w = prior[kept])
  fit <- gam(y ~ X - 1 + offset(o), family, d, weights = w, control = list(epsilon = 1e-13),
             paraPen = if (lam > 0) list(X = list(S, sp = n * lam)))
  list(response = response, family = name, lam = lam, gaps = gappy, edf = sum(fit$edf), deviance = deviance(fit),
       llf = c(logLik(fit)), fitted = family$linkinv(c(X %*% coef(fit)) + shift)[1:(2 * m)])
}
families <- list(
  list("count", "poisson", poisson()), list("burst", "negativebinomial", negbin(2)),
  list("active", "binomial", binomial()), list("hits", "binomial", binomial()),
  list("hits", "binomial:probit", binomial("probit")), list("level", "gamma", Gamma("log"))
)
fits <- function(lam, gappy) lapply(families, function(f) fit_one(f[[1]], f[[2]], f[[3]], lam, gappy))

write_json(list(
  versions = list(mgcv = format(packageVersion("mgcv"))),
  data = c(list(s = s, t = t, x = x, gaps = gaps * 1, exposure = exposure, trials = trials), outcomes),
  fits = c(fits(0, FALSE), fits(0.2, TRUE))
), "families.json", auto_unbox = TRUE, digits = I(11))
