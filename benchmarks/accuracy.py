"""Print the tables of docs/accuracy.md. They take about five minutes of one core.

    python -m benchmarks.accuracy [TABLE ...]

It needs the extra `benchmarks`. Everything is seeded, and nothing is downloaded.
"""

import argparse
import warnings

import xspectral
from benchmarks.spectra import long, spectra
from benchmarks.withheld import intervals, prediction

TABLES = {make.__name__: make for make in (prediction, intervals, spectra, long)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    names = parser.parse_args().tables or TABLES
    if unknown := set(names) - set(TABLES):
        parser.error(f"there is no table {min(unknown)!r}")
    warnings.simplefilter("ignore", xspectral.SpectralWarning)
    for name in names:
        print(
            f"{name}: {TABLES[name].__doc__}", TABLES[name]().to_string(), "", sep="\n", flush=True
        )


if __name__ == "__main__":
    main()
