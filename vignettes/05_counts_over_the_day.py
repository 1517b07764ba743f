# %% [markdown]
# # Counts over the day
#
# A bicycle counter has logged the riders in each hour of 16 weeks.
#
# **At which hours does a rainy day cost riders, and what share of them?**
#
# The log is simulated. Weekdays have two rush hours and weekends one broad peak. Rain halves the riders in
# the afternoon, and hardly deters the morning's commuters. Some days are busier than others for no known
# reason.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import funcreg as fr

rng, stamps = np.random.default_rng(0), pd.date_range("2024-04-01", periods=112 * 24, freq="h")
hour, day, hours = stamps.hour.to_numpy(), np.arange(len(stamps)) // 24, np.arange(24)


def bump(centre, width):
    return np.exp((np.cos(2 * np.pi * (hours - centre) / 24) - 1) * (24 / (2 * np.pi * width)) ** 2)


weekend, rainy = stamps.day_of_week >= 5, (rng.random(112) < 0.3)[day]
usual = np.where(weekend, (1 + 40 * bump(14, 3))[hour], (1 + 50 * bump(8, 1.2) + 45 * bump(17, 2))[hour])
true_ratio = 0.5 ** bump(15, 3)
rate = usual * np.where(rainy, true_ratio[hour], 1) * rng.lognormal(0, 0.1, 112)[day]
log = pd.DataFrame(
    {
        "time": stamps,
        "riders": rng.poisson(rate * rng.gamma(25, 1 / 25, len(rate))),
        "day_type": np.where(weekend, "weekend", "weekday"),
        "weather": np.where(rainy, "rain", "dry"),
    }
)
print(log.iloc[6:10])

# %% [markdown]
# ## The model
#
# `cut="day"` turns the log into one curve for each day, and `period=24` joins midnight to midnight. A
# *family* says how the counts scatter around their mean. The negative binomial allows more scatter than the
# Poisson, as most real counts need. It models the logarithm of the mean, so the effects multiply, and a
# predicted count is never negative.

# %%
formula = "riders ~ day_type + weather"
res = fr.fosr(formula, log, time="time", cut="day", period=24, family="negativebinomial").fit()
print(res.family)
print(res.term_tests().round(3))

# %% [markdown]
# ## Does it fit?
#
# With one side only, `contrast` gives the mean curve for that kind of day. The dots are the plain averages.

# %%
averages = log.groupby(["day_type", "weather", hour])["riders"].mean()

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for ax, day_type in zip(axes, ("weekday", "weekend"), strict=True):
    for weather, colour in (("dry", "C1"), ("rain", "C0")):
        mean = res.contrast({"day_type": day_type, "weather": weather})
        ax.fill_between(hours, mean.lower, mean.upper, color=colour, alpha=0.2)
        ax.plot(hours, mean.estimate, color=colour, label=weather)
        ax.plot(hours, averages[day_type, weather], ".", color=colour)
    ax.set(title=day_type, xlabel="hour")
axes[0].set(ylabel="riders")
axes[1].legend()

# %% [markdown]
# `calibration` sorts all hours by their fitted count, and compares each fifth with what was observed.

# %%
calibration = res.calibration(bins=5)
print(calibration.round(1))

# %% [markdown]
# ## Answer
#
# `scale="ratio"` gives the riders on a rainy day as a multiple of those on a dry one, so 1 is no effect. Rain
# costs about half of the riders in the middle of the afternoon, and few if any in the morning rush. At night
# there are too few riders to say much, and the band is wider.

# %%
ratio = res.contrast({"weather": "rain"}, {"weather": "dry"}, scale="ratio")
print(ratio.regions().round(2))

figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ratio.plot(ax)
ax.plot(hours, true_ratio, "k--", linewidth=1, label="truth")
ax.legend(fontsize="small")
