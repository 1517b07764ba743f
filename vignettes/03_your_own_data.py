# %% [markdown]
# # Your own data: a file with irregular visits
#
# In a field trial, each plot was visited on its own dates to measure soil moisture and the height of the
# crop.
#
# **Does the new variety grow taller than the old one, or did it just get the wetter plots?**
#
# ## The file
#
# This cell stands in for your file. It invents the trial, so we know the answer: the new variety gains 5 cm
# by the end, and its plots are wetter. The file has the habits of a European spreadsheet: a title,
# semicolons, decimal commas, days before months, and a word where a reading failed.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import funcreg as fr

rng, visits = np.random.default_rng(0), []
for number in range(80):
    is_new = number % 2
    season = np.r_[0, np.sort(rng.choice(np.arange(1, 90), rng.integers(6, 12), replace=False)), 90] / 90
    wetness, drying = rng.normal(25 + 4 * is_new, 3), rng.normal(6, 3)
    moisture = wetness + drying * (0.5 - season) + rng.normal(0, 0.7, len(season))
    height = 5 + season * (30 + 2 * wetness + 5 * is_new + rng.normal(0, 2)) + rng.normal(0, 1, len(season))
    plot = {
        "plot": f"P{number + 1:02}",
        "date": pd.Timestamp("2024-05-01") + pd.to_timedelta(np.round(90 * season), "D"),
        "variety": "new" if is_new else "old",
        "soil moisture": np.where(rng.random(len(season)) < 0.05, np.nan, moisture.round(1)),
        "height": height.round(1),
    }
    visits.append(pd.DataFrame(plot))

text = pd.concat(visits).to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", na_rep="failed", index=False)
Path("trial.csv").write_text("Field trial 2024\n" + text, newline="")
print(*Path("trial.csv").read_text().splitlines()[:6], sep="\n")

# %% [markdown]
# ## Reading it
#
# Name the columns that hold the subject and the time. The title, the separator, the decimal mark and the
# order of day and month are worked out. That "failed" means missing is for you to say.

# %%
trial = fr.read_table("trial.csv", id="plot", time="date", na=["failed"])
print(trial.head())
print(trial.groupby("variety")["soil moisture"].mean().round(1))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for _, plot in trial.reset_index().groupby("plot"):
    colour = "C1" if plot["variety"].iloc[0] == "new" else "C0"
    left.plot(plot["date"], plot["soil moisture"], ".-", color=colour, linewidth=0.4, markersize=2)
    right.plot(plot["date"], plot["height"], ".-", color=colour, linewidth=0.4, markersize=2)
left.set(ylabel="soil moisture (%)")
right.set(ylabel="height (cm)")
figure.suptitle("New variety in orange, old in blue")
figure.autofmt_xdate()

# %% [markdown]
# ## Two models
#
# There is no need to interpolate to common dates: each height counts at its own date, and each moisture curve
# is smoothed from the readings that it has. A name with a space goes in backticks. Heights of one plot are
# correlated, and the model allows for that. A warning names the few plots whose first or last reading failed,
# leaving an end of the season unobserved; they are kept.

# %%
variety = 'C(variety, levels=["old", "new"])'
naive = fr.fosr(f"height ~ {variety}", trial).fit()
adjusted = fr.fosr(f"height ~ {variety} + f(`soil moisture`)", trial).fit()
print(adjusted.term_tests().round(3))

# %%
gains = {}
for name, res in {"naive": naive, "adjusted": adjusted}.items():
    gains[name] = gain = res.conf_int("C(variety)", t=["2024-07-30"]).to_frame().iloc[0]
    print(name, "gain at the end: {estimate:.1f} cm (95% limits {lower:.1f} to {upper:.1f})".format(**gain))

# %%
figure = adjusted.plot("C(variety)")

# %% [markdown]
# ## Answer
#
# Both. The new variety ends more than 10 cm taller, but about half of that is owed to its wetter plots.
# With the moisture curve in the model a smaller gain remains, and its limits hold the true 5 cm.
#
# ## Keeping the model
#
# A saved model predicts from new data in the same form, at any dates within the season.

# %%
adjusted.save("trial.funcreg")

new_plot = pd.DataFrame(
    {
        "plot": "P81",
        "date": pd.to_datetime(["2024-05-03", "2024-06-02", "2024-06-25", "2024-07-28"]),
        "variety": "new",
        "soil moisture": [28.0, 26.0, 24.5, 22.0],
    }
).set_index(["plot", "date"])
forecast = fr.load("trial.funcreg").predict(new_plot, t=["2024-06-15", "2024-07-30"])
print(forecast.round(1))
