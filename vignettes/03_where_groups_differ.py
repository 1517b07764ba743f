# %% [markdown]
# # Where do two groups differ?
#
# A gait laboratory has one knee-angle curve for each of 40 patients and 40 controls. The patients walk more
# slowly, and speed changes the curve too.
#
# **In which part of the stride do the patients differ, and by how much, at the same speed?**
#
# The data are simulated, so we know the answer: patients bend the knee up to 6° less just after the heel
# lands, around 15% of the stride, and are like controls elsewhere. As in a real laboratory, the noise has
# been through a low-pass filter.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import funcreg as fr

rng, stride = np.random.default_rng(0), pd.Index(np.arange(101), name="stride (%)")


def bump(centre, width):
    return np.exp(-0.5 * ((stride.to_numpy() - centre) / width) ** 2)


group = np.repeat(["control", "patient"], 40)
speed = rng.normal(np.where(group == "patient", 1.1, 1.4), 0.2)
true_gap = -6 * bump(15, 6)
knee = 5 + 14 * bump(15, 8) + 55 * bump(72, 11) + np.outer(group == "patient", true_gap)
knee += np.outer(speed - 1.25, 18 * bump(72, 11)) + gaussian_filter1d(rng.normal(0, 11, knee.shape), 6)
data = {"knee": pd.DataFrame(knee, columns=stride), "group": group, "speed": speed}

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
for name, colour in (("control", "C0"), ("patient", "C1")):
    ax.plot(stride, knee[group == name].T, color=colour, linewidth=0.5)[0].set_label(name)
ax.set(xlabel=stride.name, ylabel="knee flexion (°)")
ax.legend()

# %% [markdown]
# ## The plain comparison
#
# A *contrast* is the difference between two mean curves. Its `regions` are the stretches in which that
# difference is established. If the groups were alike, at most about one study in twenty would find any
# region, however many times are looked at.

# %%
patients, controls = {"group": "patient"}, {"group": "control"}
plain = fr.fosr("knee ~ group", data).fit().contrast(patients, controls)
print(plain.regions().round(1))

# %% [markdown]
# There are two regions: one early in the stride, and one in the swing, around 70%. But the second could be
# owed to speed alone.
#
# ## At the same speed
#
# Add speed to the model. Its effect is a curve too, and gets its own smoothness.

# %%
res = fr.fosr("knee ~ group + speed", data).fit()
gap = res.contrast(patients, controls)
print(gap.regions().round(1))

# %% [markdown]
# Only the early region is left. To report one number, average over a window. Choose it before you see the
# data, since a window that was picked for its large effect flatters the p-value. Here we take 10 to 20% of
# the stride, when the leg takes the body's weight.

# %%
loading = gap.average(10, 20)
print(f"{loading.estimate:.1f}° (95% limits {loading.lower:.1f} to {loading.upper:.1f})")
print(f"The truth is {true_gap[10:21].mean():.1f}°.")

# %% [markdown]
# ## Answer
#
# At the same speed, patients bend the knee 5 to 6° less while the leg takes weight. Their lower peak in the
# swing is what anyone shows who walks that slowly.
#
# The band is *simultaneous*: it is meant to hold the whole true curve at once. Where it holds zero, it shows
# how large a difference could still be. [Where curves differ](../docs/findings.md) explains regions in full.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, band, title in zip(axes, (plain, gap), ("As observed", "At the same speed"), strict=True):
    band.plot(ax)
    ax.set(title=title)
axes[1].plot(stride, true_gap, "k--", linewidth=1, label="truth")
axes[1].legend(fontsize="small")
