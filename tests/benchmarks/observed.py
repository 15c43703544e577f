"""Results on observed images, whose folder SAF_TEST_DATA names.

With --quick, the six Planck bands, the second X-ray observation and the larger images are left out.
"""

import sys
from pathlib import Path

import numpy as np
from photutils.detection import DAOStarFinder
from reporting import Report, observed_folder, parser

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

import observed_fields as fields
import untuned
from scenes import nearest


def side_by_side(columns):
    """Turn ``{column: {measure: value}}`` into table rows, one for each measure."""
    return [
        {"Measure": name} | {label: rounded(values[name]) for label, values in columns.items()}
        for name in next(iter(columns.values()))
    ]


def rounded(value):
    return f"{value:.3g}" if isinstance(value, float) else value


def spitzer_rows(folder):
    finders = (DAOStarFinder, *fields.FINDERS)
    return [{"Finder": finder.__name__} | fields.spitzer(folder, finder) for finder in finders]


def m67_rows(folder):
    return [
        {"Measure": name, "Share": f"{share:.1%}"} for name, share in fields.m67(folder).items()
    ]


def raw_rows(folder):
    is_round, rows, offsets = fields.m67_tops(folder)
    is_centred = (rows == 1) & (offsets < 1)
    result = fields.saao(folder)
    found = (nearest(result.catalog, fields.SAAO_STARS)[0] < 3).sum()
    counts = {
        "M67: the 50 largest saturated cores with one row within 1 pixel": is_centred.sum(),
        "M67: the round ones": is_round.sum(),
        "M67: the round ones with one row within 1 pixel": (is_centred & is_round).sum(),
        "SAAO: stars found, of 6": found,
        "SAAO: other rows": len(result.catalog) - found,
    }
    return [{"Measure": name, "Count": count} for name, count in counts.items()]


def planck_rows(folder, quick):
    columns = {"y map": fields.ymap(folder)}
    return side_by_side(columns if quick else columns | {"Six bands": fields.six_bands(folder)})


def xmm_rows(folder, quick):
    seeds = range(1 if quick else 5)
    columns = {}
    for observation in fields.XMM_OBSERVATIONS[: 1 if quick else None]:
        false = sum(fields.xmm_blank(folder, observation, seed) for seed in seeds) / len(seeds)
        columns[observation] = fields.xmm(folder, observation) | {"On a blank sky": false}
    return side_by_side(columns)


def untuned_rows(folder, quick):
    labels = untuned.labels(folder)
    labels = labels[: len(labels) // 3] if quick else labels
    figures = [untuned.judged(label) for label in labels]
    plausible, moved = np.transpose([list(each.values()) for each in figures])
    values = {
        "Images": len(labels),
        "With a plausible number of rows": int(plausible.sum()),
        "With at most 5% of the strong rows changed": int(np.sum(moved <= 0.05)),
    }
    return [{"Measure": name, "Value": value} for name, value in values.items()]


def main():
    arguments = parser(__doc__)
    options = arguments.parse_args()
    folder = observed_folder(arguments)
    report = Report("observed", options)
    report.table("spitzer", spitzer_rows(folder))
    report.table("m67", m67_rows(folder))
    report.table("raw", raw_rows(folder))
    report.table("radio", side_by_side({"Abell 2255": fields.radio(folder)}))
    report.table("planck", planck_rows(folder, options.quick))
    report.table("xmm", xmm_rows(folder, options.quick))
    report.table("untuned", untuned_rows(folder, options.quick))
    report.finish()


if __name__ == "__main__":
    main()
