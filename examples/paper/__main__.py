"""Make the paper's Figures 1 to 5 and Table 1, with their numbers as CSV.

python examples/paper [--isolet FOLDER] [--parts synthetic isolet] [--out results]
"""

import argparse
import time
from pathlib import Path

import jax
import real
import simulated


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["synthetic", "isolet"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--isolet", help="a folder with the five files; by default, a download")
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)

    for part in arguments.parts:
        start = time.perf_counter()
        made = (
            simulated.results(arguments.draws)
            if part == "synthetic"
            else real.results(arguments.isolet)
        )
        for name, table, figure in made:
            table.to_csv(arguments.out / f"{name}.csv", index=False, float_format="%.5g")
            if figure is not None:
                figure.savefig(arguments.out / f"{name}.png", dpi=90)
        print(f"{part}: {time.perf_counter() - start:.0f} s, written to {arguments.out}")


main()
