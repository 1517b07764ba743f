"""The bundled data."""

import pandas as pd

import funcreg as fr


def test_monthly_weather_averages_the_days_of_each_month():
    daily, monthly = fr.datasets.canadian_weather(), fr.datasets.canadian_weather(monthly=True)
    for name in ("temp", "precip"):
        assert list(monthly[name].columns) == list(range(1, 13))
        for month, (first, last) in {1: (1, 31), 2: (32, 59), 12: (335, 365)}.items():
            expected = daily[name].loc[:, first:last].mean(axis=1)
            pd.testing.assert_series_equal(monthly[name][month], expected, check_names=False)
    assert monthly["region"].equals(daily["region"])
