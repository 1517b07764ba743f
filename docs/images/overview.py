"""Draw the README's figure from the bundled weather data: python docs/images/overview.py."""

from pathlib import Path

import matplotlib.pyplot as plt

import funcreg as fr

data = fr.datasets.canadian_weather(monthly=True)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.1), layout="constrained")

regions = fr.fosr("temp ~ region", data, period=12).fit()
regions.contrast({"region": "Continental"}, {"region": "Atlantic"}).plot(left)
left.set(title="When is inland Canada colder?", ylabel="inland − Atlantic (°C)")

others = {name: data[name].drop("Winnipeg") for name in ("temp", "precip")}
res = fr.fosr("log(precip) ~ f(temp, period=12)", others, period=12).fit()
res.plot("f(temp)", ax=middle)
middle.set(
    title="Which temperatures go with rain?", xlabel="month of temperature", ylabel="month of precipitation"
)

res = fr.fosr("log(precip) ~ f(temp, period=12)**2", others, period=12).fit()
band = res.get_prediction({"temp": data["temp"].loc[["Winnipeg"]]}).conf_int(obs=True).to_frame()
right.fill_between(band["t"], band["lower"], band["upper"], alpha=0.2, linewidth=0, label="95% band")
right.plot(band["t"], band["estimate"], label="predicted")
right.plot(data["precip"].loc["Winnipeg"].transform("log"), "k.", label="observed")
right.set(title="What will a new station get?", xlabel="month", ylabel="log precipitation", ylim=(-1.8, 1.8))
right.set_xticks(range(2, 13, 2))
right.legend(fontsize="small", frameon=False, loc="lower center")
right.spines[["top", "right"]].set_visible(False)
for ax in (left, middle, right):
    ax.title.set_fontsize(12)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
