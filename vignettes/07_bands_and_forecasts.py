# %% [markdown]
# # How far can a forecast be trusted?
#
# We have a response curve y and two candidate predictors, x and z.
#
# **Which predictor matters, at which times, and how far can a forecast be trusted?**
#
# The data are simulated, so every answer can be checked. z is unrelated to y, and x acts mainly through its
# early values. We fit on 150 subjects and keep 500 for the check.

# %%
import matplotlib.pyplot as plt
import numpy as np

import funcreg as fr


def beta(s, t):
    return 8 * np.exp(-(((s - 0.25) / 0.2) ** 2)) * np.sin(np.pi * t)


sim = fr.simulate(650, beta=beta, x_noise=0, seed=1)
data = sim.data | {"z": fr.simulate(650, seed=2).data["x"]}
train = {name: curves.iloc[:150] for name, curves in data.items()}
test = {name: curves.iloc[150:] for name, curves in data.items()}

# %% [markdown]
# ## Which predictor?
#
# Each test asks whether a whole coefficient function is zero, given the other terms.

# %%
tests = fr.fosr("y ~ f(x) + f(z)", train).fit().term_tests()
print(tests.round(3))

# %% [markdown]
# x is needed, and there is no evidence for z, so we go on without it.
#
# ## At which times?
#
# A *pointwise* band is meant to hold the truth at any one point chosen beforehand. To search a curve for the
# places where it differs from zero, use a *simultaneous* band, which is meant to hold at all points at once.
# Here are both for the slice of β at t = 0.5.

# %%
res = fr.fosr("y ~ f(x)", train).fit()
pointwise = res.conf_int("f(x)", t=[0.5]).to_frame()
simultaneous = res.conf_int("f(x)", t=[0.5], simultaneous=True).to_frame()

s = simultaneous["s"]
clear = s[(simultaneous["lower"] > 0) | (simultaneous["upper"] < 0)]
print("The simultaneous band excludes zero at s =", clear.round(2).tolist())

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.fill_between(s, simultaneous["lower"], simultaneous["upper"], color="C0", alpha=0.2, label="simultaneous")
ax.fill_between(s, pointwise["lower"], pointwise["upper"], color="C0", alpha=0.4, label="pointwise")
ax.plot(s, pointwise["estimate"], label="estimate")
ax.plot(s, beta(s, 0.5), "k--", label="truth")
ax.axhline(0, color="0.5", linewidth=0.8)
ax.set(xlabel="s", ylabel="β(s, 0.5)")
ax.legend(fontsize="small")

# %% [markdown]
# The effect is established around s = 0.25, and nowhere in the last third. A band that holds zero does not
# show that there is no effect there; it shows how large one could still be. Smoothing flattens a sharp peak,
# so that is where a band is most likely to miss.
#
# ## How good is a forecast?
#
# By default a band is for the *mean* curve of subjects with this x. With `obs=True` it is for the subject's
# own curve, noise included, and is much wider.

# %%
prediction = res.get_prediction(test)
subject = 151

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for label, obs, shade in (("for its own curve", True, 0.2), ("for the mean", False, 0.7)):
    band = prediction.conf_int(obs=obs, simultaneous=True)
    limits = band.lower.loc[subject], band.upper.loc[subject]
    ax.fill_between(band.lower.columns, *limits, color="C0", alpha=shade, label=label)
ax.plot(test["y"].loc[subject], "k.", label="observed")
ax.set(title="Simultaneous 95% bands for one new subject", xlabel="t", ylabel="y")
ax.legend(fontsize="small")

# %% [markdown]
# Now count how often each kind of band holds, over all 500 new subjects.


# %%
def holds(curves, **options):
    band = prediction.conf_int(**options)
    return ((band.lower <= curves) & (curves <= band.upper)).to_numpy()


coverage = {
    "mean band, points of the true mean": holds(sim.mean.iloc[150:]).mean(),
    "mean band, observed points": holds(test["y"]).mean(),
    "pointwise band, observed points": holds(test["y"], obs=True).mean(),
    "pointwise band, whole curves": holds(test["y"], obs=True).all(axis=1).mean(),
    "simultaneous band, whole curves": holds(test["y"], obs=True, simultaneous=True).all(axis=1).mean(),
}
for name, share in coverage.items():
    print(f"{share:4.0%}  {name}")

# %% [markdown]
# ## Answer
#
# Only x matters, through its early values. The 95% bands do their own jobs on new subjects: the first, third
# and fifth figures are within a few points of 95%. The other two show the cost of the wrong band: one for the
# mean misses most observations, and most whole curves leave a pointwise one somewhere.
#
# This is one data set. A band's level is an average over many, so its coverage on any one of them varies. And
# x was observed exactly. If it is noisy, the mean band is for subjects with the x that was *observed*, and
# holds the mean for the true x less often.
