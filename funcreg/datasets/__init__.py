"""Example data that come with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["canadian_weather"]


def canadian_weather(*, monthly: bool = False) -> dict[str, pd.DataFrame | pd.Series]:
    """Return the daily weather at 35 Canadian stations, averaged over 1960 to 1994.

    Parameters
    ----------
    monthly : bool
        Whether to average the days of each month, which gives curves on months 1 to 12.

    Returns
    -------
    dict
        ``temp`` (°C) and ``precip`` (mm a day) are DataFrames of stations by days 1 to 365. ``region``,
        ``latitude`` and ``longitude`` are Series. The coordinates are as published: most are degrees and
        minutes written as a decimal, and those of Charlottetown ("Charlottvl") lie in Ontario.

    References
    ----------
    Ramsay, J. O. and Silverman, B. W. (2005). Functional Data Analysis, 2nd edition. Springer.
    The numbers are from the MIT-licensed package fdars; see NOTICE.txt beside the data.

    Examples
    --------
    >>> import funcreg as fr
    >>> fr.datasets.canadian_weather()["temp"].shape
    (35, 365)
    """
    with (files(__name__) / "canadian_weather.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, index_col="station")
    days = pd.Index(list(range(1, 366)), name="day")
    curves = {
        name: pd.DataFrame(table.filter(like=f"{name}_").to_numpy(dtype=float), table.index, days)
        for name in ("temp", "precip")
    }
    if monthly:
        months = pd.date_range("2001-01-01", periods=365).month.astype("int64").rename("month")
        curves = {name: daily.T.groupby(months).mean().T for name, daily in curves.items()}
    return curves | {name: table[name] for name in ("region", "latitude", "longitude")}
