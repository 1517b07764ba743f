# %% [markdown]
# # Is a quadratic term needed, and what does it say?
#
# A linear term adds up the effects of x at each time. A quadratic term lets two times act together:
#
# $$y(t) = \alpha(t) + \int x(s) \beta(s, t)\,ds + \iint x(r) x(s) \gamma(r, s, t)\,dr\,ds + \varepsilon(t).$$
#
# **Can we tell from the data whether γ is there, and read what it does?**
#
# We simulate two studies with the same predictors, linear effect and noise. In the second, an *imbalance*
# between early and late x, in either direction, also raises the response, and more so as t goes on.

# %%
import matplotlib.pyplot as plt
import numpy as np

import funcreg as fr


def beta(s, t):
    return 3 * np.sin(np.pi * s) * np.cos(np.pi * t)


def imbalance(s):
    return np.cos(np.pi * s)


def gamma(r, s, t):
    return 8 * imbalance(r) * imbalance(s) * t


plain = fr.simulate(150, beta=beta, seed=1)
curved = fr.simulate(150, beta=beta, gamma=gamma, seed=1)

# %% [markdown]
# ## Deciding
#
# `f(x)**2` is short for `f(x) + f(x):f(x)`. The larger model nearly always fits the training curves better,
# so ask two other things. Is the term more than noise? Does it help to predict curves that were held out?

# %%
fits, pvalues, comparisons = {}, {}, {}
for name, study in {"plain": plain, "curved": curved}.items():
    linear = fr.fosr("y ~ f(x)", study.data).fit()
    fits[name] = fr.fosr("y ~ f(x)**2", study.data).fit()
    pvalues[name] = fits[name].term_tests().loc["f(x):f(x)", "pvalue"]
    comparisons[name] = fr.compare(linear, fits[name])
    print(f"\n{name}: p = {pvalues[name]:.2g} for the quadratic term")
    print(comparisons[name][["edf", "rsquared", "cv_error", "cv_se"]].round(3))

# %% [markdown]
# In the plain study the test finds nothing, and the held-out errors (`cv_error`) are about equal: keep the
# linear model. In the curved study the p-value is tiny and the held-out error falls by about a quarter.
#
# ## Reading γ
#
# γ has three arguments, so it is drawn as an (r, s) surface at a few times t.

# %%
res = fits["curved"]
figure = res.plot("f(x):f(x)")

# %% [markdown]
# Where γ is positive, x(r) and x(s) raise y when they depart from the mean curve in the same direction. Where
# it is negative, they raise y when they depart in opposite directions. Here early with early and late with
# late are positive, and early with late is negative.
#
# A surface like this is easier to read through its eigenfunctions. Each is a *pattern* in x whose squared
# amount is added to y, weighted by the eigenvalue.

# %%
s = np.linspace(0, 1, 51)
eigenvalues, patterns = np.linalg.eigh(res.coef("f(x):f(x)", s=s, t=[0.8]).values[:, :, 0])
leading = np.argmax(np.abs(eigenvalues))
share = eigenvalues[leading] ** 2 / np.sum(eigenvalues**2)
pattern = patterns[:, leading] * np.sign(patterns[0, leading]) / np.abs(patterns[:, leading]).max()
print(f"One pattern makes up {share:.0%} of the surface at t = 0.8.")

# %% [markdown]
# The plainest reading comes from predictions. Add more or less of that pattern to the mean curve, and see
# what the model expects.

# %%
amounts = np.linspace(-1, 1, 21)
times = curved.data["x"].columns.to_numpy()
scenarios = curved.data["x"].mean().to_numpy() + np.outer(amounts, np.interp(times, s, pattern))
expected = res.predict({"x": scenarios}, t=[0.1, 0.5, 0.9]).set_axis(amounts)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(s, pattern, label="estimated")
left.plot(s, imbalance(s), "k--", label="true")
left.set(title="The leading pattern", xlabel="s")
left.legend()
expected.plot(ax=right, title="Its effect", xlabel="amount of the pattern in x", ylabel="expected y(t)")

# %% [markdown]
# ## Answer
#
# Yes. The test and the held-out error both pick the study that has a quadratic effect. The estimate comes
# down to one pattern, early against late. Its effect is U-shaped and grows with t, which no linear term can
# express.
#
# `coef` and `plot` describe departures from the mean predictor curve. For the α, β and γ of the equation
# above, which take x as it is, pass `centered=False` to `coef`. In a quadratic model only α and β change.
