"""The command line that the four ``paper_*`` analyses share: a data folder and a figure folder."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import pyplot


@dataclass(frozen=True)
class Folders:
    data: Path | None
    figures: Path | None

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.data / name)

    def graph(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.data / name, index_col=0)

    def save(self, name: str, axes: Any) -> None:
        """Write the figure of one axes, or of an array of them."""
        figure = (axes.flat[0] if hasattr(axes, "flat") else axes).figure
        self.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.figures / f"{name}.png", dpi=120)
        pyplot.close(figure)


def parse_folders(description: str, files: list[str]) -> Folders:
    """Read the command line, and check that the data folder, if any, holds ``files``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", nargs="?", type=Path, help=f"a folder with {', '.join(files)}")
    parser.add_argument("--figures", type=Path, help="a folder in which to save figures")
    folders = Folders(**vars(parser.parse_args()))
    if folders.data is None:
        print("No data folder was given, so this runs on simulated data of the same shape.")
    elif absent := [name for name in files if not (folders.data / name).is_file()]:
        parser.error(f"{folders.data} lacks {', '.join(absent)}.")
    return folders
