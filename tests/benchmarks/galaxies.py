"""The errors of extended sources' fluxes and ellipses, against injected truth.

With --quick, one seed is run.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from reporting import Report, in_parallel, parser

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

from ellipses import INDICES, pulls

NOISES = ("white", "smoothed", "cirrus")


def pull_row(profile, noise, seeds):
    runs = [pulls(noise, INDICES[profile], seed) for seed in seeds]
    found, n_points, n_extra = zip(*runs, strict=True)
    row = {"Profile": profile, "Noise": noise}
    for name in found[0]:
        values = np.concatenate([each[name] for each in found])
        row[f"``{name}``"] = f"{values.mean():+.2f}, {values.std():.2f}"
    return row | {"Points": sum(n_points), "Extra rows": sum(n_extra)}


def main():
    options = parser(__doc__).parse_args()
    report = Report("galaxies", options)
    seeds = range(100, 101 if options.quick else 108)
    report.table("pulls", in_parallel(pull_row, list(product(INDICES, NOISES, [seeds]))))
    report.finish()


if __name__ == "__main__":
    main()
