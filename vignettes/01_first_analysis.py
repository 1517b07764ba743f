# %% [markdown]
# # A first analysis: temperature and precipitation in Canada
#
# **Does a station's temperature over the year tell us how much precipitation it gets, and when?**
#
# The data are daily averages at 35 stations, from Ramsay and Silverman, *Functional Data Analysis* (2005).
# Our question is about seasons, so we take monthly means. Each variable is then a table with a row for
# each station and a column for each month.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import funcreg as fr

weather = fr.datasets.canadian_weather(monthly=True)
print(weather["temp"].iloc[:3, :6].round(1))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
weather["temp"].T.plot(ax=left, legend=False, linewidth=0.6, ylabel="temperature (°C)")
weather["precip"].T.plot(ax=right, legend=False, linewidth=0.6, ylabel="precipitation (mm a day)", logy=True)
right.yaxis.set_major_formatter("{x:g}")

# %% [markdown]
# ## The model
#
# `f(temp)` lets the temperature in every month s bear on the response in every month t:
#
# $$\log \mathrm{precip}(t) = \alpha(t) + \int \mathrm{temp}(s)\,\beta(s, t)\,ds + \varepsilon(t).$$
#
# The logarithm evens out the noise, which is larger at wet stations. `period=12` joins December to January,
# once for the predictor and once for the response. The smoothness of α and β is chosen from the data.

# %%
res = fr.fosr("log(precip) ~ f(temp, period=12)", weather, period=12).fit()
print(res.summary())

# %% [markdown]
# The p-value of `f(temp)` is tiny, so the two are related. R² is the share of the variation around the mean
# curve that the model explains. `edf`, the effective degrees of freedom, is about how many numbers a term has
# spent on that.
#
# ## Which temperatures matter?

# %%
figure = res.plot("f(temp)")

# %%
beta = res.coef("f(temp)").to_frame().groupby("s")["estimate"].mean()
print(beta.round(3).to_dict())

# %% [markdown]
# β is positive for the temperatures of late autumn, and negative for those of late winter. Read it as a
# contrast: of two stations, the one whose seasons come later is the wetter. The sea delays the seasons, so
# this is likely a mark of the coast, and not a cause of rain. Neighbouring months have nearly the same
# temperatures, so 35 stations cannot single out one of them.
#
# ## Would it predict a new station?
#
# `cross_validate` repeats the whole fit, with the choice of smoothness, without each fifth of the stations.
# That is also a fair way to try a larger model. `**2` adds a quadratic term, in which the temperatures of two
# months act together.

# %%
quadratic = fr.fosr("log(precip) ~ f(temp, period=12)**2", weather, period=12).fit()
held_out = {"linear": res.cross_validate().rsquared, "quadratic": quadratic.cross_validate().rsquared}
print("Held-out R²:", {name: round(value, 2) for name, value in held_out.items()})
print(quadratic.term_tests().round(3))

# %% [markdown]
# The quadratic term is more than noise, and helps a little at new stations, so we keep it. `influence` names
# the stations that are hardest to predict: those with the largest root mean squared error when held out.

# %%
print(quadratic.influence().nlargest(3, "held_out_rmse").round(2))

# %% [markdown]
# ## Answer
#
# In good part. Temperature predicts about two thirds of the variation in log precipitation at a new station,
# which is less than at the stations that were fitted. It says most about winter and spring. Stations that
# stay warm into the autumn and warm up late are the wet ones.
#
# The report holds the tables and figures of the fit in one file, with diagnostics.

# %%
quadratic.report("weather.html")

by_month = pd.DataFrame({"linear": res.rsquared_by_time(), "quadratic": quadratic.rsquared_by_time()})
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for number, station in enumerate(["Vancouver", "Montreal", "Winnipeg", "Resolute"]):
    left.plot(weather["precip"].loc[station], ".", color=f"C{number}")
    left.plot(np.exp(quadratic.fittedvalues.loc[station]), color=f"C{number}", label=station)
left.set(title="Observed and fitted", xlabel="month", ylabel="precipitation (mm a day)", yscale="log")
left.yaxis.set_major_formatter("{x:g}")
left.legend(fontsize="small", ncols=2)
by_month.plot(ax=right, title="Share explained at these stations", ylabel="R²", ylim=(0, 1))
