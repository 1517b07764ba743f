# %% [markdown]
# # Is the effect nonlinear?
#
# A linear term adds up the effects of x at each time, so twice the departure from the mean curve has twice
# the effect. Two larger models relax that.
#
# - `f(x)**2` is the quadratic model of [Matsui's paper](../docs/paper.md), in which two times act together:
#
#   $$y(t) = \alpha(t) + \int x(s) \beta(s,t)\,ds + \iint x(r) x(s) \gamma(r,s,t)\,dr\,ds + \varepsilon(t).$$
#
# - `f(x) + nl(x)` adds a smooth function of the whole curve, of no fixed form: similar curves have similar
#   responses.
#
# **Can the data tell which model is needed, and what does the effect look like?**
#
# We simulate three studies with the same predictors and noise. In each, the response depends on the
# *imbalance* between early and late x, and more so as t goes on: in proportion, in a U, or with a ceiling and
# a floor.

# %%
import matplotlib.pyplot as plt
import numpy as np

import funcreg as fr

sim = fr.simulate(200, alpha=np.sin, nu=(0.1, 25, 0.1), x_noise=0, seed=1)
x, t = sim.data["x"], sim.x.columns.to_numpy()
pattern = np.cos(np.pi * t)
imbalance = (sim.x - sim.x.mean()).to_numpy() @ pattern
imbalance /= imbalance.std()

shapes = {
    "straight": lambda u: u,
    "U-shaped": lambda u: u**2 / 1.5,
    "saturating": lambda u: 2.5 * np.tanh(1.5 * u),
}
studies = {
    name: {"x": x, "y": sim.data["y"] + np.outer(shape(imbalance), t)} for name, shape in shapes.items()
}

# %% [markdown]
# ## Deciding
#
# A larger model nearly always fits the training curves better, so ask two other things. Is the extra term
# more than noise? Does it help to predict curves that were held out? `compare` refits every model on the same
# folds.

# %%
formulas = {"linear": "y ~ f(x)", "quadratic": "y ~ f(x)**2", "nl": "y ~ f(x) + nl(x)"}
fits, errors, pvalues = {}, {}, {}
for study, data in studies.items():
    fits[study] = {model: fr.fosr(formula, data).fit() for model, formula in formulas.items()}
    errors[study] = fr.compare(*fits[study].values(), folds=3)["cv_error"].set_axis(list(formulas))
    pvalues[study] = {
        model: fits[study][model].term_tests()["pvalue"].iloc[-1] for model in ("quadratic", "nl")
    }
    print(f"{study}\n  held-out error:", errors[study].round(2).to_dict())
    print("  p-value of the extra term:", {model: f"{p:.2g}" for model, p in pvalues[study].items()})

# %% [markdown]
# In the straight study the three errors are about equal: a term that is not needed is switched off, and costs
# little. Both larger models find the U. Only `nl` follows the saturating effect, since a parabola cannot
# level off at both ends.
#
# ## Reading γ
#
# Where the quadratic model is enough, prefer it, because its coefficient can be read. γ has three arguments,
# so it is drawn as an (r, s) surface at a few times t.

# %%
figure = fits["U-shaped"]["quadratic"].plot("f(x):f(x)")

# %% [markdown]
# Where γ is positive, x(r) and x(s) raise y when they depart from the mean curve in the same direction. Where
# it is negative, they raise y when they depart in opposite directions. Here early with early and late with
# late are positive, and early with late is negative. That is the square of the imbalance.
#
# ## Reading `nl`
#
# `nl` has no coefficient function. Ask instead for the *sensitivity*: how much a small rise of x at time s
# moves y(t). For a linear model that is β. Here it depends on the curve that we start from.

# %%
saturating, mean = fits["saturating"]["nl"], x.mean()
# The change in x that goes with one standard deviation of imbalance.
step = (x - mean).mul(imbalance, axis=0).mean()
slopes = {amount: saturating.sensitivity("x", {"x": mean + amount * step}, t=[0.9]) for amount in (0, 1.5)}

figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
for (amount, band), colour in zip(slopes.items(), ("C0", "C1"), strict=True):
    ax.fill_between(t, band.lower[:, 0], band.upper[:, 0], color=colour, alpha=0.15)
    ax.plot(t, band.estimate, color=colour, label=f"from an imbalance of {amount}")
ax.axhline(0, color="0.5", linewidth=0.8)
ax.set(xlabel="s", ylabel="sensitivity of y(0.9) to x(s)")
ax.legend()

# %% [markdown]
# From the mean curve, early x raises the response and late x lowers it. Near the ceiling, neither does much.
#
# ## Answer
#
# Yes: the held-out errors pick the right model in each study. The plainest view of an effect comes from
# predictions. Move the mean curve towards more or less imbalance, and see what each model expects. Stay
# within the range of the data, since no model can be trusted beyond it.

# %%
amounts = np.linspace(-2, 2, 41)
scenarios = {"x": mean.to_numpy() + np.outer(amounts, step)}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (study, shape) in zip(axes, shapes.items(), strict=True):
    for model, res in fits[study].items():
        style = {"linewidth": 5, "alpha": 0.3} if model == "linear" else {}
        ax.plot(amounts, res.predict(scenarios, t=[0.9]), label=model, **style)
    ax.plot(amounts, np.sin(0.9) + 0.9 * shape(amounts), "k--", linewidth=1, label="truth")
    ax.set(title=study, xlabel="imbalance (standard deviations)")
axes[0].set(ylabel="expected y(0.9)")
axes[0].legend(fontsize="small")
