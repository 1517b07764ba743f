# %% [markdown]
# # Trials within subjects
#
# Twenty mice each do 30 trials, half of them rewarded, while a sensor records the activity of a brain area.
# Ten of the mice have had a drug.
#
# **When does a reward raise the signal, and does the drug change the signal?**
#
# The data are simulated. A reward adds a peak at one second, whose height differs from mouse to mouse. Each
# mouse also has a curve of its own. The drug does nothing.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import funcreg as fr

rng, seconds = np.random.default_rng(0), pd.Index(np.arange(-10, 31) / 10, name="seconds")
mouse, reward = np.repeat(np.arange(20), 30), np.arange(600) % 2


def drift(count, size, width):
    curves = gaussian_filter1d(rng.normal(size=(count, len(seconds) + 40)), width)[:, 20:-20]
    return size * curves / curves.std()


peak = np.exp(-0.5 * ((seconds.to_numpy() - 1) / 0.3) ** 2)
heights = rng.normal(1, 0.4, 20)
signal = np.outer(reward * heights[mouse], peak) + drift(20, 0.5, 6)[mouse] + drift(600, 0.35, 1.5)
data = {"signal": pd.DataFrame(signal, columns=seconds), "mouse": mouse, "reward": reward, "drug": mouse % 2}

figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), sharey=True, layout="constrained")
for number, ax in enumerate(axes):
    for rewarded, colour in enumerate(("0.6", "C1")):
        ax.plot(seconds, signal[(mouse == number) & (reward == rewarded)].T, color=colour, linewidth=0.6)
    ax.set(title=f"Mouse {number}", xlabel="seconds")
axes[0].set(ylabel="signal (orange: rewarded)")

# %% [markdown]
# ## The mistake
#
# A model without `mouse` takes the 600 trials for 600 animals. It then credits the drug with whatever the ten
# treated mice happen to share.

# %%
with warnings.catch_warnings(action="ignore", category=fr.FuncregWarning):
    naive = fr.fosr("signal ~ reward + drug", data).fit()
print(naive.term_tests().round(3))

# %% [markdown]
# ## A mixed model
#
# `(1 + reward | mouse)` gives each mouse a *random curve*, its own departure from the population, and a
# random effect of reward. Bands and tests then count mice.

# %%
res = fr.fosr("signal ~ reward + drug + (1 + reward | mouse)", data).fit()
tests = res.term_tests()
print(tests.round(3))

# %% [markdown]
# The evidence for the drug is gone, and that for the reward stays. If the mice themselves are of no interest,
# `fit(groups="mouse")` on the first model is a simpler way to count them.
#
# ## How much do mice differ?

# %%
variances = res.variance_components()
own = res.random_effects("re(mouse):reward")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
variances.plot(ax=left, title="Where the variance comes from", ylabel="variance", ylim=(0, None))
right.plot(seconds, (own + res.coef("reward").values).T, color="C0", linewidth=0.6)
right.set(title="Each mouse's response to a reward", xlabel="seconds")

# %% [markdown]
# Mice differ from each other at least as much as one mouse's trials do. Their responses to a reward differ
# mainly at the peak.
#
# ## Answer
#
# A reward raises the signal from about half a second to a second and a half. There is no evidence that the
# drug changes the signal, although twenty mice leave room for a sizeable effect, as its wide band shows.

# %%
effects = {name: res.contrast({name: 1}, {name: 0}) for name in ("reward", "drug")}
print(effects["reward"].regions().round(2))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, band, truth in zip(axes, effects.values(), (peak, 0 * peak), strict=True):
    band.plot(ax)
    ax.plot(seconds, truth, "k--", linewidth=1, label="truth")
axes[0].set(ylim=(-0.9, 1.7))
axes[1].legend(fontsize="small")
