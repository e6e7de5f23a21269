"""Rerun the experiments of the paper's section 5 on the built-in cases.

Writes a page per figure and prints the numbers behind them. All 240 hours take about six minutes.
"""

import argparse
from pathlib import Path

import dne_pypsa as dne

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("figures"))
parser.add_argument("--periods", type=int, default=240)
arguments = parser.parse_args()
arguments.out.mkdir(exist_ok=True)
hours = slice(arguments.periods)


def save(name, figure):
    figure.write_html(arguments.out / f"{name}.html", include_plotlyjs="directory")


def data(case):
    return case.network, case.history, case.observed


def against_odne(case):
    comparison = dne.compare(*data(case), hours, methods=["odne", "coverage"])
    extra = (
        comparison["coverage"].periods[["curtailed_mwh", "cost"]]
        - comparison["odne"].periods[["curtailed_mwh", "cost"]]
    )
    print(f"\n{case.name}\n{comparison}")
    print(f"Hours with more wind than ODNE: {(extra['curtailed_mwh'] < -1e-3).sum()}")
    print(f"Hours with less wind than ODNE: {(extra['curtailed_mwh'] > 1e-3).sum()}")
    print(f"Hours cheaper than ODNE: {(extra['cost'] < -0.1).sum()}")
    print(f"Hours dearer than ODNE: {(extra['cost'] > 0.1).sum()}")
    return comparison


def swept(case, option, values):
    comparison = dne.sweep(*data(case), option, values, hours)
    print(f"\n{case.name}\n{comparison}")
    return comparison


small, large = dne.load_case("six-bus"), dne.load_case("ieee118")

comparison = against_odne(small)
save("3-limits", comparison.plot_limits())
save("5-output-and-cost", comparison.plot_output())
snapshot = "2020-12-26 12:00"  # both farms are at part load
ours, theirs = (
    dne.dispatch(small.network, small.history, snapshot, method=method)
    for method in ("coverage", "odne")
)
save("4-samples", ours.plot_samples(beside=[theirs]))

save("6-output-and-cost", against_odne(large).plot_output())

# The first value is the reference of the plots, and the paper's is 400 and 20.
comparison = swept(large, "limit_samples", [400, 100, 200, 800, 1600])
save("7-limit-samples-by-hour", comparison.plot_output())
save("8-limit-samples", comparison.plot_summary())

comparison = swept(large, "cost_samples", [20, 1, 5, 10, 40])
save("9-cost-samples", comparison.plot_summary())
save("10-cost-samples-by-hour", comparison.plot_output())

for case in small, large:
    save(f"sampling-{case.name}", swept(case, "sampling", ["nearest", "random"]).plot_summary())
