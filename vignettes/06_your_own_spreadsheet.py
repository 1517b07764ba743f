# %% [markdown]
# # From your own spreadsheet of spectra
#
# A mill has near-infrared spectra of 120 flour samples, and a laboratory's measurement of the protein in
# each.
#
# **How well can the spectrum replace the laboratory, and which wavelengths does it use?**
#
# ## The file
#
# This cell stands in for your file. It simulates the spectra: protein absorbs at 1510 and 2050 nm, beside the
# bands of starch and water, and each sample has its own baseline. The file has the habits of a European
# spreadsheet: a title, semicolons, decimal commas, units in the header, and a word where a measurement
# failed.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import funcreg as fr

rng, nm = np.random.default_rng(0), np.arange(1300, 2301, 5)


def band(centre, width):
    return np.exp(-0.5 * ((nm - centre) / width) ** 2)


protein, water, starch = rng.normal([[12], [13], [70]], [[1.5], [1], [3]], (3, 150))
spectra = 0.006 * np.outer(protein, band(1510, 20) + band(2050, 20))
spectra += 0.02 * np.outer(water, 0.6 * band(1440, 35) + band(1930, 35))
spectra += 0.003 * np.outer(starch, 0.5 * band(1580, 60) + band(2110, 50))
spectra += rng.normal(0.3, 0.02, (150, 1)) + rng.normal(0.1, 0.01, (150, 1)) * (nm - 1300) / 1000
spectra += rng.normal(0, 0.003, spectra.shape)

sheet = pd.DataFrame(spectra.round(4), columns=[f"{length} nm" for length in nm])
sheet.insert(0, "protein", (protein + rng.normal(0, 0.15, 150)).round(2))
sheet.insert(0, "sample", [f"S{number:03}" for number in range(1, 151)])
sheet.loc[2, "protein"] = np.nan
style = {"sep": ";", "decimal": ",", "na_rep": "failed", "index": False}
Path("flour.csv").write_text("Flour, spring harvest\n" + sheet[:120].to_csv(**style), newline="")
sheet[120:].drop(columns="protein").to_csv("new_flour.csv", **style)
print(*(line[:60] for line in Path("flour.csv").read_text().splitlines()[:6]), sep="\n")

# %% [markdown]
# ## Reading and fitting
#
# The title, the separator, the decimal mark and the wavelengths are worked out. That "failed" means missing
# is for you to say. An Excel workbook is read in the same way.
#
# No column is called `spectrum`, so that name takes the block of columns that are labelled by wavelengths.
# The sample without a protein value is left out, and a warning names it.

# %%
flour = fr.read_table("flour.csv", id="sample", na=["failed"])
res = fr.fosr("protein ~ f(spectrum)", flour).fit()
check = res.cross_validate()
print(f"Typical error for a held-out sample: {check.error**0.5:.2f} percentage points")

# %% [markdown]
# From a terminal, this fits the same model and writes a report:
#
# ```sh
# funcreg fit "protein ~ f(spectrum)" flour.csv --id sample --na failed --report flour.html
# ```
#
# ## New samples
#
# A saved model predicts from a file of the same form. `obs=True` asks for an interval for the laboratory's
# value of that one sample, and not for the mean of all samples with such a spectrum.

# %%
res.save("flour.funcreg")
new = fr.read_table("new_flour.csv", id="sample")
forecast = fr.load("flour.funcreg").get_prediction(new).conf_int(obs=True).to_frame()
print(forecast.head(3).round(2))

# %% [markdown]
# ## Answer
#
# The spectrum gives the protein to about a quarter of a percentage point, where samples differ by 1.5.
# Part of that error is the laboratory's own.
#
# The coefficient function peaks at protein's two bands. It dips beside them, which subtracts the baseline and
# the neighbouring bands. So read a coefficient as a recipe for prediction, and not as the spectrum of
# protein.

# %%
measured = sheet["protein"][120:].to_numpy()
beta = res.coef("f(spectrum)").values

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
left.plot(nm, spectra[:30].T, linewidth=0.4)
left.set(title="Spectra", xlabel="nm", ylabel="absorbance")
middle.plot(nm, beta)
for centre in (1510, 2050):
    middle.axvline(centre, color="k", linestyle="--", linewidth=0.6)
middle.set(title="Coefficient, and protein's bands", xlabel="nm")
right.errorbar(
    measured, forecast["estimate"], (forecast["upper"] - forecast["lower"]) / 2, fmt=".", linewidth=0.6
)
right.axline((12, 12), slope=1, color="k", linewidth=0.6)
right.set(title="30 new samples, 95% intervals", xlabel="laboratory (%)", ylabel="predicted (%)")
