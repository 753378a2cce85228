"""The course of one run of the command, and its exit status."""

import atexit
import gc
import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence

from bidag_sk.cli.arguments import make_parser
from bidag_sk.cli.combinations import check_combination
from bidag_sk.cli.console import INTERRUPTED, Console, is_interrupt
from bidag_sk.cli.model import make_estimator
from bidag_sk.cli.outputs import write_outputs
from bidag_sk.cli.paths import check_paths
from bidag_sk.cli.table import load_table

BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : list of str, default=None
        The arguments, without the program's name. None takes those of the process.

    Returns
    -------
    int
        The exit status: 0, 2 after bad input, or 130 after Ctrl-C.

    Examples
    --------
    >>> main(["--demo", "--method", "exact", "--columns", "hue,flavanoids", "--quiet"])
    ... # doctest: +ELLIPSIS
    parent,child,p_edge,p_forward,p_reverse,in_map
    ...
    0
    """
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # Collecting the libraries' objects at exit would take most of a second.
        atexit.register(gc.freeze)
    console = Console()
    try:
        options = make_parser().parse_args(words)
        console = Console(options.quiet, options.verbose)
        with console.listening():
            _run(options, shlex.join(["bidag-sk", *words]), console)
    except SystemExit as stop:  # argparse has printed the help or the version.
        return int(stop.code or 0)
    except BaseException as error:
        if is_interrupt(error):
            return INTERRUPTED
        if not isinstance(error, ValueError | TypeError | OSError | MemoryError):
            raise
        console.error(error)
        return BAD_INPUT
    return 0


def _run(options: Namespace, command: str, console: Console) -> None:
    """Check all that can be checked, and only then fit and write."""
    check_combination(options)
    check_paths(options)
    table = load_table(options)
    if table.aliases:
        options.root_nodes = table.aliases.in_lists(options.root_nodes)
    model = make_estimator(options, table, console.shows_progress)
    if table.aliases:
        model.set_params(**table.aliases.in_graphs(model.get_params()))
    for note in table.notes:
        console.note(note)
    model.fit(table.X, sample_weight=table.weights)
    console.summary(model.summary())
    if table.n_transitions:
        n_used = model.structure_score_.n_pairs_
        table.notes.append(f"Transitions used: {n_used:,} of {table.n_transitions:,}")
        console.note(table.notes[-1])
    write_outputs(model, options, table, command, console)
