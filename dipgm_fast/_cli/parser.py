"""The command's options."""

import argparse
from typing import Any, NoReturn

from .._comparison.compare import DEFAULT_METHODS
from .._comparison.metrics import BUILT_IN, TUNED_COSTS
from .._comparison.report import PANELS
from .._comparison.reproduce import PARTS
from .._comparison.sweeps import QUANTITIES
from .._comparison.tables import COSTS
from .._data.partition import SCHEMES
from .._engine.inner import SCHEDULES
from .._inference.infer import COVARIANCES
from .._methods.registry import METHODS
from .._model.losses import LOSSES
from .._model.network import WEIGHT_RULES
from .._results.formats import FORMATS
from .._results.plots import WIDTHS
from .._version import __version__
from . import faults
from .terms import PENALTIES, TOPOLOGIES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files")
    group.add_argument(
        "--target", metavar="COLUMN", help="a table's target column, by name or by number from 0"
    )
    group.add_argument(
        "--zero-based",
        action=argparse.BooleanOptionalAction,
        help="whether LIBSVM indices start at 0",
    )
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a table has a header"
    )
    group.add_argument("--delimiter", metavar="CHARACTER")
    group.add_argument("--decimal", metavar="MARK", help="a point or a comma")
    group.add_argument("--encoding", metavar="NAME")
    group.add_argument("--sheet", metavar="NAME", help="of a spreadsheet")
    group.add_argument(
        "--missing",
        choices=("error", "drop"),
        default="error",
        help="drop leaves out rows with a gap",
    )
    group.add_argument(
        "--offset", metavar="COLUMN", help="added to the margin: for rates, the log of the exposure"
    )


def _add_problem_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", nargs="+", help="one file to split, or one file per agent, or a folder of those"
    )
    _add_file_options(parser)
    _add_column_options(parser)
    _add_model_options(parser)
    _add_agent_options(parser)


def _add_column_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a table's columns, by name or number, separated by commas")
    group.add_argument(
        "--columns", action="append", default=[], metavar="NAMES", help="use only these as features"
    )
    group.add_argument(
        "--drop", action="append", default=[], metavar="NAMES", help="leave these out"
    )
    group.add_argument(
        "--categorical",
        action="append",
        default=[],
        metavar="NAMES",
        help="a 0/1 feature per level",
    )
    group.add_argument(
        "--reference",
        action="append",
        nargs="?",
        const="",
        metavar="COLUMN=LEVEL",
        help="a level that gets no feature; alone, the first of each category",
    )
    group.add_argument("--time", metavar="COLUMN", help="for Cox regression, the time of each row")
    group.add_argument(
        "--event", metavar="COLUMN", help="with --time, 1 for an event and 0 if censored"
    )
    group.add_argument("--event-value", metavar="CODE", help="an event's code, if it is not 1")
    group.add_argument(
        "--interaction", action="append", default=[], metavar="A:B", help="add their products"
    )
    group.add_argument(
        "--unpenalized", action="append", default=[], metavar="NAMES", help="spare these"
    )


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the problem")
    group.add_argument(
        "--loss",
        default="least-squares",
        help=f"{', '.join(LOSSES)}; huber:DELTA, quantile:Q (default: least-squares, or cox with"
        " --time)",
    )
    spellings = ", ".join(f"{name}:{usage}" for name, (usage, _) in PENALTIES.items())
    group.add_argument(
        "--penalty", action="append", default=[], help=f"{spellings}. Repeat it for a sum."
    )
    group.add_argument("--l2", type=float, default=0.0, help="the ridge weight")
    group.add_argument(
        "--smooth-penalty", metavar="KIND", help="geman-mcclure:WEIGHT, which is not convex"
    )
    group.add_argument("--intercept", action="store_true", help="add an unpenalized intercept")
    group.add_argument(
        "--site-intercepts",
        "--agent-intercepts",
        action="store_true",
        help="give each agent an intercept of its own",
    )
    group.add_argument(
        "--min-rows",
        type=int,
        metavar="N",
        help="refuse an agent or a level with fewer rows; a courtesy, not privacy",
    )
    group.add_argument(
        "--scratch",
        metavar="FOLDER",
        help="read one file at a time, and keep the rows in files here",
    )
    group.add_argument(
        "--agent-weights",
        choices=("equal", "rows"),
        default="equal",
        help="rows gives the pooled fit",
    )
    group.add_argument("--n-features", type=int, metavar="N")


def _add_agent_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the agents")
    group.add_argument(
        "--agents", type=int, metavar="N", help="default: 10, or the number of files"
    )
    group.add_argument("--partition", choices=SCHEMES, default="iid")
    group.add_argument(
        "--alpha", type=float, default=0.5, help="the concentration of dirichlet and uneven"
    )
    group.add_argument(
        "--by", metavar="COLUMN", help="give rows with equal values in this column to one agent"
    )
    group.add_argument(
        "--network", default="random", help=f"{', '.join(TOPOLOGIES)}, or a graph's file"
    )
    group.add_argument(
        "--network-header", action=argparse.BooleanOptionalAction, help="whether line 1 is no edge"
    )
    direction = group.add_mutually_exclusive_group()
    direction.add_argument(
        "--directed", action="store_true", help="the file's edges, or the ring's, go one way"
    )
    direction.add_argument(
        "--undirected", action="store_true", help="edges go both ways, whatever the file declares"
    )
    group.add_argument("--network-format", choices=("edges", "matrix"))
    group.add_argument(
        "--network-third-column", choices=("weight", "time"), help="a weight of 0 is no link"
    )
    group.add_argument(
        "--connectivity", type=float, metavar="RATIO", help="of a random network (default: 0.1)"
    )
    group.add_argument("--weights", choices=WEIGHT_RULES, default="metropolis")
    group.add_argument("--seed", type=int, default=0)


def _add_run_options(group: Any, tol: float, max_iter: int | None) -> None:
    group.add_argument("--tol", type=float, default=tol, help="default: %(default)s")
    group.add_argument("--max-iter", type=int, default=max_iter, metavar="ROUNDS")
    group.add_argument(
        "--inner", metavar="SCHEDULE", help=f"{', '.join(SCHEDULES)} or a number; cv or cv:SCHEDULE"
    )
    group.add_argument("--threads", type=int, metavar="N")
    group.add_argument("--plot", action="append", metavar="FILE", help="save a figure")
    group.add_argument("--json", action="store_true", help="print JSON")


def _add_comparison_options(parser: argparse.ArgumentParser, endings: str) -> None:
    _add_problem_options(parser)
    faults.add_options(parser)
    group = parser.add_argument_group("the runs")
    group.add_argument("--methods", nargs="+", default=DEFAULT_METHODS, help="names, or all")
    group.add_argument("--seeds", type=int, default=1, metavar="N", help="how many, from --seed on")
    group.add_argument(
        "--tune",
        type=int,
        nargs="?",
        const=12,
        default=0,
        metavar="TRIALS",
        help="search the steps and the options",
    )
    group.add_argument(
        "--metrics", nargs="+", metavar="NAME", help=f"{', '.join(BUILT_IN)}; accuracy, mse"
    )
    group.add_argument("--test", metavar="FILE", help="held-out rows, for accuracy or mse")
    group.add_argument("--goal", metavar="METRIC", help="that --tol applies to, and --tune lowers")
    group.add_argument("--budget", type=float, metavar="AMOUNT", help="of --cost, for each run")
    group.add_argument("--warm-start", metavar="FILE", help="start from a saved result's x")
    group.add_argument("--show", nargs="+", metavar="COLUMN", help="the table's columns")
    _add_run_options(group, 1e-5, 20_000)
    group.add_argument("--width", choices=WIDTHS, help="of the figure, in a two-column paper")
    group.add_argument("--format", choices=FORMATS, default="text")
    group.add_argument("--out", action="append", default=[], metavar="FILE", help=endings)
    group.add_argument("--quiet", action="store_true", help="show no progress")


def _add_solve(solve: argparse.ArgumentParser) -> None:
    _add_problem_options(solve)
    faults.add_options(solve)
    group = solve.add_argument_group("the run")
    group.add_argument("--method", default="auto", help=", ".join(METHODS))
    group.add_argument("--tau", type=float, help="the primal step")
    group.add_argument("--beta", type=float, help="the dual step")
    group.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of the method",
    )
    _add_run_options(group, 1e-6, None)
    group.add_argument(
        "--out",
        action="append",
        metavar="FILE",
        help="save the result as .npz or .json, or its coefficients as .csv",
    )
    group.add_argument("--warm-start", metavar="FILE", help="start from a saved result")
    group.add_argument(
        "--checkpoint", metavar="FILE", help="keep the state here, and resume from it if it exists"
    )
    group.add_argument("--checkpoint-every", type=float, default=60.0, metavar="SECONDS")
    group.add_argument("--quiet", action="store_true", help="show no progress")
    group.add_argument(
        "--mpi", action="store_true", help="share the agents among the ranks of mpiexec"
    )
    group.add_argument(
        "--own-files", action="store_true", help="with --mpi, each rank names only its own files"
    )
    group.add_argument(
        "--reorder", action="store_true", help="with --mpi, put neighbours on the same rank"
    )

    _add_summary_options(solve)


def _add_summary_options(solve: argparse.ArgumentParser) -> None:
    group = solve.add_argument_group("standard errors")
    group.add_argument(
        "--summary",
        action="store_true",
        help="print their table, which --out writes as .csv, .md or .tex, and --plot draws",
    )
    group.add_argument("--covariance", choices=COVARIANCES, help="default: model")
    group.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default: %(default)s)"
    )
    group.add_argument(
        "--refit", action="store_true", help="after a penalty, fit the chosen features without it"
    )


def _add_path(path: argparse.ArgumentParser) -> None:
    _add_problem_options(path)
    group = path.add_argument_group("the path, over factors on --penalty (default: l1:1)")
    group.add_argument("--method", default="auto", help=", ".join(METHODS))
    group.add_argument(
        "--n-weights", type=int, default=20, metavar="N", help="default: %(default)s"
    )
    group.add_argument(
        "--least-share", type=float, metavar="SHARE", help="the last weight over the first"
    )
    group.add_argument(
        "--folds", type=int, metavar="K", help="cross-validate, each agent holding out its own rows"
    )
    _add_run_options(group, 1e-6, None)
    group.add_argument(
        "--out",
        action="append",
        metavar="FILE",
        help="save the best result or, without --folds, the last",
    )


def _add_compare(compare: argparse.ArgumentParser) -> None:
    _add_comparison_options(compare, ".txt, .csv, .json, .md or .tex; or .npz for all of it")
    compare.add_argument(
        "--panels", nargs="+", choices=PANELS, metavar="PANEL", help=", ".join(PANELS)
    )
    compare.add_argument("--cost", choices=TUNED_COSTS, help="what --tune lowers")


def _add_sweep(sweep: argparse.ArgumentParser) -> None:
    _add_comparison_options(sweep, ".txt, .csv, .json, .md or .tex")
    sweep.add_argument("--vary", required=True, metavar="QUANTITY", help=", ".join(QUANTITIES))
    sweep.add_argument("--values", required=True, nargs="+", metavar="VALUE")
    sweep.add_argument(
        "--cost", choices=COSTS, default="rounds", help="what --tune lowers, and --plot shows"
    )


def _add_predict(predict: argparse.ArgumentParser) -> None:
    predict.add_argument("result")
    predict.add_argument("data")
    _add_file_options(predict)
    predict.add_argument(
        "--probability", action="store_true", help="of the larger label, or of each class"
    )
    predict.add_argument(
        "--site", metavar="NAME", help="whose intercept applies (default: the file's name)"
    )
    predict.add_argument("--by", metavar="COLUMN", help="the column that names each row's site")
    predict.add_argument("--json", action="store_true", help="print JSON")
    predict.add_argument(
        "--out", action="append", metavar="FILE", help="write the predictions here"
    )


def _add_reproduce(reproduce: argparse.ArgumentParser) -> None:
    reproduce.add_argument(
        "--data", required=True, metavar="FOLDER", help="holds a9a, covtype and ijcnn1"
    )
    reproduce.add_argument(
        "--out", default="reproduction", metavar="FOLDER", help="default: %(default)s"
    )
    reproduce.add_argument("--seed", type=int, default=0)
    reproduce.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS)
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dipgm", description="Decentralized composite optimization.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"dipgm-fast {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    command("demo", "solve a problem on data that scikit-learn ships")
    _add_solve(command("solve", "solve a problem from files"))
    _add_path(
        command(
            "path", "solve from the strongest useful weight of the penalty down, and cross-validate"
        )
    )
    _add_compare(command("compare", "run several methods, against the optimum or by other metrics"))
    _add_sweep(command("sweep", "compare the methods at each value of one quantity"))
    _add_predict(command("predict", "apply a saved result to a new file"))
    _add_reproduce(command("reproduce", "regenerate the D-iPGM paper's figures and tables"))
    command("compile", "fill the cache with every kernel, as when an image is built")
    info = command("info", "show versions, threads and the cache")
    info.add_argument("--json", action="store_true")
    return parser
