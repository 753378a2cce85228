"""Refuse the flags that would have no effect beside the others."""

from argparse import Namespace

from bidag_sk.cli.arguments import flag

READING = ("encoding", "separator", "decimal", "header", "sheet", "na_values")
_CHAINS = ("search_space", "alpha", "max_candidates", "chains", "iterations", "samples")
_SAMPLING = ("burn_in", "tol")
_OF_ROWS = ("categorical", "drop_incomplete", "weights", "weights_file", "time", "slices")
_CONSTRAINTS = ("blacklist", "whitelist", "root_nodes", "max_parents")
_SPACES_WITH_TESTS = (None, "auto", "pc", "pc-cpdag", "causal-learn")


def check_combination(options: Namespace) -> None:
    """Raise an error for the first flag that does not apply. The prior's flags need the data."""

    def refuse(condition: object, names: tuple[str, ...], reason: str) -> None:
        for name in names:
            if condition and getattr(options, name) is not None:
                raise ValueError(f"{flag(name)} {reason}.")

    if options.demo == (options.data is not None):
        raise ValueError("Give either a data file or --demo. See bidag-sk --help.")
    refuse(options.demo, READING, "does not apply to --demo, which reads no file")

    refuse(
        options.dag is not None,
        ("method", "mode", "prior", "jobs", *_CHAINS, *_SAMPLING, *_CONSTRAINTS),
        "does not apply to --dag, which learns no graph",
    )
    refuse(
        any(path.lower().endswith(".bif") for path in options.graph or ()),
        ("cpdag",),
        "does not apply to a .bif file, which holds the best DAG",
    )
    exact, searches = options.method == "exact", options.mode == "map"
    refuse(exact, (*_CHAINS, *_SAMPLING, "mode"), "does not apply to --method exact")
    refuse(not exact, ("prior",), "applies only to --method exact")
    refuse(
        searches and options.method in (None, "partition"),
        ("mode",),
        "map needs --method order or iterative",
    )
    refuse(
        searches,
        (*_SAMPLING, "threshold"),
        "does not apply to --mode map, which gives no probabilities",
    )
    refuse(
        options.search_space not in _SPACES_WITH_TESTS,
        ("alpha",),
        "applies only to --search-space auto, pc, pc-cpdag or causal-learn",
    )
    refuse(not options.graph, ("cpdag",), "applies only to --graph")
    refuse(
        exact and options.cpdag,
        ("threshold",),
        "with --cpdag needs a sample of DAGs, which --method exact does not keep",
    )

    refuse(
        options.score == "bge", ("categorical",), "does not apply to --score bge. Use --score mixed"
    )
    refuse(
        options.weights is not None, ("weights_file",), "and --weights both give weights. Use one"
    )
    refuse(options.columns, ("drop",), "and --columns both choose the columns. Use one")

    matrix = options.covariance is not None
    refuse(options.demo, ("covariance",), "does not apply to --demo, which has a row per case")
    refuse(matrix, _OF_ROWS, "needs a row per case, so it does not apply to --covariance")
    refuse(
        matrix and options.score not in ("auto", "bge"),
        ("score",),
        f"{options.score} needs a row per case. With --covariance, use auto or bge",
    )

    wide, long = options.slices is not None, options.time is not None
    refuse(long, ("slices", "static_count"), "is for wide data, and --time for long data. Use one")
    refuse(not wide, ("static_count",), "needs --slices")
    refuse(not long, ("subject", "static", "spacing"), "is for long data, and needs --time")
    refuse(not wide and not long, ("separate_structures",), "needs --slices or --time")
