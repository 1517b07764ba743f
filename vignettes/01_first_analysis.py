# %% [markdown]
# # A first analysis: temperature and precipitation in Canada
#
# **Does a station's temperature over the year tell us how much precipitation it gets, and when?**
#
# The data are daily averages at 35 stations, from Ramsay and Silverman, *Functional Data Analysis* (2005).
# Each variable is a table with a row for each station and a column for each day.

# %%
import matplotlib.pyplot as plt
import numpy as np

import funcreg as fr

weather = fr.datasets.canadian_weather()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
weather["temp"].T.plot(ax=left, legend=False, linewidth=0.5, ylabel="temperature (°C)")
weather["precip"].T.plot(ax=right, legend=False, linewidth=0.5, ylabel="precipitation (mm)")

# %% [markdown]
# ## The model
#
# `f(temp)` lets the temperature on every day s bear on the response on every day t:
#
# $$\sqrt{\mathrm{precip}(t)} = \alpha(t) + \int \mathrm{temp}(s)\,\beta(s, t)\,ds + \varepsilon(t).$$
#
# The square root evens out the noise, which is larger at wet stations; a logarithm would fail on the days
# with 0 mm. `period=365` joins December to January, once for the predictor and once for the response. The
# smoothness of α and β is chosen from the data.

# %%
res = fr.fosr("sqrt(precip) ~ f(temp, period=365)", weather, period=365).fit()
print(res.summary())

# %% [markdown]
# The p-value of `f(temp)` is tiny, so the two are related. R² is the share of the variation around the mean
# curve that the model explains. It is about a half, and lower for held-out stations.
#
# ## Which temperatures matter?

# %%
figure = res.plot("f(temp)")

# %%
beta = res.coef("f(temp)").to_frame()
late_winter = beta.loc[beta["s"].between(32, 90), "estimate"].mean()
autumn = beta.loc[beta["s"].between(274, 334), "estimate"].mean()
print(f"Mean β for February and March: {late_winter:+.4f}; for October and November: {autumn:+.4f}")

# %% [markdown]
# β is positive for autumn temperatures and negative for those of late winter. Read it as a contrast: of two
# stations, the one whose seasons come later is the wetter. The sea delays the seasons, so this is likely a
# mark of the coast, and not a cause of rain. With 35 stations, do not read the fine stripes.
#
# ## When, and where, does the model work?

# %%
by_day = res.rsquared_by_time()
winter, summer = by_day[(by_day.index < 60) | (by_day.index > 334)].mean(), by_day.loc[152:243].mean()
print(f"R² from December to February: {winter:.2f}; from June to August: {summer:.2f}")

hardest = res.influence().nlargest(3, "held_out_rmse")
print(hardest.round(2))

# %%
figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
for ax, station in zip(axes, ["Montreal", "Resolute", "Pr. Rupert"], strict=True):
    ax.plot(np.sqrt(weather["precip"].loc[station]), ".", color="0.6", markersize=2)
    ax.plot(res.fittedvalues.loc[station])
    ax.set(title=station, xlabel="day")
axes[0].set(ylabel="√precipitation")

# %%
figure = res.plot_diagnostics()

# %% [markdown]
# Winter is explained much better than summer. Prince Rupert is the hardest station: it is far wetter than its
# temperatures suggest.
#
# ## Would it predict a new station?
#
# `cross_validate` repeats the whole fit, with the choice of smoothness, without each fifth of the stations.

# %%
check = res.cross_validate()
print(check)

# %% [markdown]
# ## Answer
#
# In part. Temperature predicts some two fifths of the variation in √precipitation at a new station, and says
# most about winter. Stations that stay warm into the autumn and warm up late are the wet ones.
#
# The report holds the tables and figures of the fit in one file.

# %%
res.report("weather.html")
