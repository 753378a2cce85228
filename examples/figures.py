"""Draw the pictures of the README and the manual, or write the manual's gallery.

python examples/figures.py docs/images
python examples/figures.py docs/images --gallery --data DATA
"""

import argparse
import contextlib
import io
import re
import runpy
import sys
import textwrap
import warnings
from pathlib import Path
from unittest import mock

from first_network import fit_study
from matplotlib import pyplot
from sklearn.datasets import load_iris, load_wine

from bidag_sk import (
    DBN,
    BayesianNetworkMixture,
    BGe,
    IterativeMCMC,
    PartitionMCMC,
    compare_groups,
    plotting,
)
from bidag_sk.datasets import make_dynamic_network

EXAMPLES = Path(__file__).resolve().parent
GALLERY = EXAMPLES.parent / "docs" / "gallery.md"
STUDIES = ["trial", "survival", "panel", "questionnaire", "genes", "clusters"]
OUTPUT_WIDTH = 100


def draw_pictures(folder: Path) -> None:
    wine = load_wine(as_frame=True)
    X = wine.data.assign(cultivar=wine.target.map({0: "A", 1: "B", 2: "C"}))
    model = PartitionMCMC(root_nodes=["cultivar"], random_state=0).fit(X)
    plotting.plot_graph(model).figure.savefig(folder / "network.png", dpi=110)

    few = wine.frame[["alcohol", "color_intensity", "flavanoids", "total_phenols", "target"]]
    comparison = compare_groups(PartitionMCMC(), few, "target", random_state=0)
    plotting.plot_groups(comparison).figure.savefig(folder / "groups.png", dpi=100)

    iris = load_iris(as_frame=True).data.rename(columns=lambda name: name.removesuffix(" (cm)"))
    mixture = BayesianNetworkMixture(3, random_state=0).fit(iris)
    plotting.plot_groups(mixture).figure.savefig(folder / "clusters.png", dpi=100)

    study = fit_study()
    plotting.plot_graph(study, around="progression").figure.savefig(folder / "study.png", dpi=110)
    figure, axes = pyplot.subplots(1, 3, figsize=(10.5, 3.4), layout="constrained")
    plotting.plot_trace(study, ax=axes[0])
    plotting.plot_concordance(study, ax=axes[1])
    plotting.plot_edge_traces(study, ax=axes[2])
    figure.savefig(folder / "convergence.png", dpi=80)

    X, truth = make_dynamic_network(6, 12, n_slices=3, n_static=2, random_state=0)
    search = IterativeMCMC(DBN(BGe(), n_slices=3, n_static=2), mode="map", random_state=0).fit(X)
    ax = plotting.plot_difference(search, truth, part="transition")
    ax.figure.savefig(folder / "difference.png", dpi=110)
    plotting.plot_graph(search, by_variable=True).figure.savefig(folder / "lags.png", dpi=110)


def run_study(script: Path, arguments: list[str], folder: Path) -> str:
    """Run a script in ``folder``. Return what it printed and warned of, with long lines wrapped."""
    output = io.StringIO()

    def show_warning(message: Warning, category: type, *_: object) -> None:
        print(f"{category.__name__}: {message}\n", file=output)

    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(output),
        mock.patch.object(sys, "argv", [str(script), *arguments]),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = show_warning
        runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    lines = output.getvalue().splitlines()
    return "\n".join(textwrap.fill(line, OUTPUT_WIDTH, break_on_hyphens=False) for line in lines)


def write_study(name: str, data: Path | None, folder: Path) -> None:
    """Save a study's picture, and replace the two blocks under its comment in the gallery."""
    script = EXAMPLES / f"study_{name}.py"
    arguments = [str(data.resolve())] if name == "clusters" else []
    output = run_study(script, arguments, folder)
    code = script.read_text(encoding="utf-8")

    page = GALLERY.read_text(encoding="utf-8")
    blocks = re.search(rf"{script.name} -->\s+(```python\n.*?^```text\n.*?^```)", page, re.M | re.S)
    written = f"```python\n{code}```\n\n```text\n{output}\n```"
    GALLERY.write_text(page[: blocks.start(1)] + written + page[blocks.end(1) :], encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where to save the pictures")
    parser.add_argument(
        "--gallery",
        nargs="*",
        choices=STUDIES,
        help="run these studies, or all, and write their code and output into docs/gallery.md",
    )
    parser.add_argument("--data", type=Path, help="a folder with kirc.csv and kirp.csv")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.gallery is None:
        draw_pictures(options.folder)
        return

    names = options.gallery or STUDIES
    if "clusters" in names and options.data is None:
        parser.error("The study of clusters needs --data, a folder with kirc.csv and kirp.csv.")
    for name in names:
        write_study(name, options.data, options.folder)


if __name__ == "__main__":
    main()
