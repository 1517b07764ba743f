"""What a user of the command line waits for, beside another checkout in the same run.

Run: python benchmarks/report_cost.py OTHER_CHECKOUT [--rounds N]

Every figure is the CPU time of a whole process, from import to exit.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import funcreg as fr

LARGE = ["fit", "y ~ f(x) + g", "curves.csv", "--id", "id", "--time", "t"]
DAILY = ["fit", "precip ~ f(temp)**2", "daily.csv", "--id", "station", "--time", "day"]
COMMANDS = {
    "`funcreg demo`": ["demo"],
    "Daily weather, quadratic: summary and report": [*DAILY, "--report", "daily.html"],
    "10,000 curves: summary": [*LARGE, "--save", "MODEL"],
    "10,000 curves: summary and report": [*LARGE, "--report", "curves.html"],
    "10,000 curves: predictions with bands": ["predict", "MODEL", "--band", "mean", "-o", "bands.csv"],
}


def write_curves(path, n=10_000, m=50):
    """A long table with a predictor curve and two groups."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, m)
    waves = np.cos(np.pi * np.outer(np.arange(10), t)) / np.arange(1, 11)[:, None]
    x, group = rng.normal(size=(n, 10)) @ waves, rng.choice(["a", "b"], n)
    y = x @ np.outer(np.sin(3 * t), np.cos(4 * t)) / m + np.outer(group == "a", np.sin(5 * t))
    y += 0.5 * rng.normal(size=(n, 10)) @ waves + 0.1 * rng.normal(size=(n, m))
    columns = {"id": np.repeat(np.arange(n), m), "t": np.tile(np.arange(m), n), "g": np.repeat(group, m)}
    pd.DataFrame(columns | {"x": x.ravel(), "y": y.ravel()}).round(4).to_csv(path, index=False)


def seconds(checkout, arguments, folder):
    """Return the CPU time of Python with some arguments, with byte code kept as in an installed package."""
    settings = {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
    arguments = [each.replace("MODEL", f"{checkout.name}.funcreg") for each in arguments]
    before = sum(os.times()[2:4])
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=os.environ | settings, check=True, capture_output=True)
    return sum(os.times()[2:4]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the folder of another checkout")
    parser.add_argument("--rounds", type=int, default=3, help="of which the median is taken (default 3)")
    args = parser.parse_args()
    checkouts, weather = [Path(fr.__file__).parents[1], args.other.resolve()], fr.datasets.canadian_weather()
    commands = {"Imports alone": ["-c", "import funcreg.cli.commands, funcreg.report"]}
    commands |= {name: ["-m", "funcreg", *arguments] for name, arguments in COMMANDS.items()}
    with tempfile.TemporaryDirectory() as folder:
        write_curves(Path(folder, "curves.csv"))
        daily = pd.DataFrame({name: weather[name].stack() for name in ("precip", "temp")})
        daily.to_csv(Path(folder, "daily.csv"))
        for checkout in checkouts:
            seconds(checkout, ["-m", "funcreg", "demo"], folder)  # This compiles the byte code.
        print("| Command | This version, s | The other, s | Ratio |\n" + "|---" * 4 + "|")
        for name, arguments in commands.items():
            rounds = [[seconds(each, arguments, folder) for each in checkouts] for _ in range(args.rounds)]
            own, theirs = np.median(rounds, axis=0)
            print(f"| {name} | {own:.1f} | {theirs:.1f} | {own / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
