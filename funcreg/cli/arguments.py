"""The commands and their options. One that is not given is absent, so the library's default applies."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from funcreg._version import __version__

_EXAMPLES = """examples:
  funcreg demo
  funcreg fit "log(precip) ~ f(temp)**2" weather.csv --id station --time month \\
      --report out.html --save model.funcreg
  funcreg contrast model.funcreg "group=patient vs group=control" --window 40,60
  funcreg predict model.funcreg new.csv --band curve --output predictions.csv"""
_FORMULAS = """formulas:
  y ~ f(x)              the whole curve x acts on y
  y ~ f(x)**2           the linear and the quadratic term
  y ~ f(x)*f(z) + age   two curves, their interaction and a scalar
  y ~ C(region)         a category; also conc(x), hist(x), s(age), const(age)
  y ~ nl(x)             an effect of any smooth form
  y ~ z + (1 + z | id)  random curves and slopes; also re(id), re(id/visit)
Put the formula in single quotes if a name in it needs backticks: 'y ~ f(`air temp`)'"""
_DATA = "CSV, TSV, Excel, ods, Parquet or MATLAB files, a folder of them, or NAME=FILE for each variable"

_CONTRASTS = """contrasts:
  "group=b vs group=a"          one level against another; other predictors are averaged
  "group=b,age=60 vs age=40"    several predictors on a side
  "temp=Resolute vs temp=a.csv" a curve: that of a training subject, or a file with one curve
  "group=b"                     the mean curve there
  group                         every two levels, with one error rate"""

_NEEDS = {
    "no_data": "save",
    "title": "report",
    "templates": "report",
    "alpha": "band",
    "simultaneous": "band",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **settings,
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the arguments, or exit after the help or a usage error."""
    parser = _Parser(prog="funcreg", description="Regression for curves.", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"funcreg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, define in _COMMANDS.items():
        purpose = define.__doc__
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.set_defaults(command=name, json=False, quiet=False)
        define(command)
        command.add_argument("--json", action="store_true", help="print the results as JSON")
        command.add_argument("-q", "--quiet", action="store_true", help="only warnings and errors on stderr")
    if not argv:
        parser.exit(2, parser.format_help())
    # Only a parser without subcommands lets options stand between the files.
    if argv[0] not in commands.choices:
        return parser.parse_args(argv)
    command = commands.choices[argv[0]]
    args = command.parse_intermixed_args(argv[1:])
    for option, needed in _NEEDS.items():
        if (
            option in args
            and needed not in args
            and args.command != "report"
            and (args.command, option) != ("contrast", "alpha")
        ):
            command.error(f"--{option.replace('_', '-')} has no effect without --{needed}")
    if len(getattr(args, "window", "ab")) != 2:
        command.error("--window needs a start and an end, such as 40,60")
    if "wide" in args and "band" in args:
        command.error("--wide has no room for --band")
    return args


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a model to data files and print its summary."""
    parser.epilog, parser.usage = _FORMULAS, "%(prog)s FORMULA DATA... [options]"
    parser.add_argument("formula", metavar="FORMULA", help='in quotes, such as "precip ~ f(temp)**2"')
    parser.add_argument("data", metavar="DATA", nargs="+", help=_DATA)
    add = parser.add_argument_group("output").add_argument
    add("--save", metavar="FILE", help="save the model")
    add("--no-data", action="store_true", help="leave the training data out of that file")
    _report_options(add, "--report", help="write an HTML report")
    _finding_options(add)
    _reader_options(parser)
    add = parser.add_argument_group("from rows to curves (a saved model remembers these)").add_argument
    add(
        "--align",
        metavar="RULE",
        help="start: time since each subject's start; percent: 0-100%% of each trial",
    )
    add("--cut", metavar="PERIOD", help="cut a log into curves: hour, day, week, month, year, 8h or a number")
    add("--unwrap", metavar="NAME", action="append", help="an angle that wraps around; may be repeated")
    add = parser.add_argument_group("model").add_argument
    add("--k", metavar="N[,N...]", type=_several(int), help="size of the response basis, or sizes to try")
    add("--basis", metavar="NAME", help="of the response: bspline (default), fourier or gaussian")
    add("--period", metavar="P", type=float, help="makes the response periodic: 12 for months")
    add("--errors", metavar="NAME", help="learned (default), gp, exponential, matern or iid")
    add(
        "--family",
        metavar="NAME",
        help="gaussian (default), binomial, poisson, negativebinomial, gamma, tweedie or inversegaussian; "
        "with another link as in binomial:probit",
    )
    add("--offset", metavar="COLUMN", help="is added on the scale of the link")
    add("--exposure", metavar="COLUMN", help="multiplies the mean, as minutes observed do for counts")
    add("--trials", metavar="COLUMN", help="a column or number that binomial successes are out of")
    add("--groups", metavar="COLUMN", help="curves with one value are held out together, and count as one")
    add("--weights", metavar="COLUMN", help="the relative precision of each subject")
    add("--max-products", metavar="N", type=int, help="products kept in each higher-order term")
    add("--penalty", metavar="NAME", help="adaptive (default) or paper")
    add("--criterion", metavar="NAME", help="chooses the smoothing: cv, reml, gcv, maic, gic or gbic")
    add(
        "--lam", metavar="X[,X...]", type=_several(float), help="fixes the smoothing; 0 is maximum likelihood"
    )
    add("--nu", metavar="A,B,C", type=_several(float), help="fixes the error parameters")
    add("--cov-type", metavar="NAME", help="for bands: robust (default), model, cluster or bootstrap")
    add("--seed", metavar="N", type=int, help="of the draws behind the bands (default 0)")


def _predict(parser: argparse.ArgumentParser) -> None:
    """Predict from a saved model, as CSV."""
    parser.usage = "%(prog)s MODEL [DATA...] [options]"
    parser.epilog = "--id and --time default to those of the fit, and its --align, --cut and --unwrap apply."
    _saved_models(parser, "model")
    parser.add_argument("data", metavar="DATA", nargs="*", help=f"{_DATA} (default: the training data)")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help="write to a file instead of stdout")
    add("--at", metavar="T[,T...]", type=_several(str), help="the times (default: those of the fit)")
    add("--scale", metavar="NAME", help="for a family: response (default) or link")
    add("--offset", metavar="X", help="a number or a column, in place of the fit's offset")
    add("--exposure", metavar="X", help="the same for the exposure: 1 gives a rate")
    add("--wide", action="store_true", help="one row for each subject, without bands")
    add("--band", choices=("mean", "curve"), help="add a band for the mean, or for a new curve")
    add("--alpha", metavar="A", type=float, help="the share that the band may miss (default 0.05)")
    add("--simultaneous", action="store_true", help="make the band hold for a whole curve at once")
    _reader_options(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    """Write the HTML report of a saved model and print its summary."""
    _saved_models(parser, "model")
    _report_options(parser.add_argument, "-o", "--output", help="default: the model's name with .html")
    _finding_options(parser.add_argument)


def _contrast(parser: argparse.ArgumentParser) -> None:
    """Say where the mean curves of a saved model differ, and by how much."""
    parser.epilog, parser.usage = _CONTRASTS, "%(prog)s MODEL CONTRAST... [options]"
    _saved_models(parser, "model")
    add = parser.add_argument
    add(
        "contrast", metavar="CONTRAST", nargs="+", help='such as "group=b vs group=a", or group for all pairs'
    )
    add(
        "--window",
        metavar="START,END",
        type=_several(str),
        help="add the average over times chosen beforehand",
    )
    add("--at", metavar="T[,T...]", type=_several(str), help="the times (default: those of the fit)")
    add("--alpha", metavar="A", type=float, help="the error rate (default 0.05)")
    add("--pointwise", action="store_true", help="make the band hold for each time by itself")
    add("--scale", metavar="NAME", help="for a family: response (default), link or ratio")
    add("-o", "--output", metavar="FILE", help="write the bands as CSV")
    _report_options(add, "--report", help="write an HTML report that shows them")


def _compare(parser: argparse.ArgumentParser) -> None:
    """Compare saved models of the same response."""
    _saved_models(parser, "models", nargs="+")
    add = parser.add_argument
    add("--folds", metavar="N", type=int, help="refit on so many folds (default 5); 0 skips this")
    add("--seed", metavar="N", type=int, help="of the folds (default 0)")
    add("--jobs", metavar="N", type=int, dest="n_jobs", help="processes (default 1); -1 for all cores")
    _report_options(add, "--report", help="write an HTML report")


def _demo(parser: argparse.ArgumentParser) -> None:
    """Fit the bundled Canadian weather data and write a report."""
    parser.add_argument(
        "--report",
        metavar="FILE",
        default="funcreg-demo.html",
        help="where to write it (default %(default)s)",
    )


_COMMANDS = {
    "fit": _fit,
    "predict": _predict,
    "contrast": _contrast,
    "report": _report,
    "compare": _compare,
    "demo": _demo,
}


def _saved_models(parser: argparse.ArgumentParser, name: str, **settings: Any) -> None:
    parser.add_argument(name, metavar="MODEL", help="a file from fit --save", **settings)
    parser.add_argument("--max-bytes", metavar="N", type=int, help="raise the limit on a model's size")


def _report_options(add: Callable[..., object], *flags: str, help: str) -> None:
    add(*flags, metavar="FILE", dest="report", help=help)
    add("--title", metavar="TEXT", help="of the report")
    add("--templates", metavar="FOLDER", help="your own templates for the report")


def _finding_options(add: Callable[..., object]) -> None:
    add("--contrast", metavar="TEXT", action="append", help="as for the contrast command; may be repeated")
    add("--importance", action="store_true", help="add each term's partial R-squared, from refits")


def _reader_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading files (most is detected; a message asks for the rest)"
    ).add_argument
    add("--id", metavar="COLUMN", help="the column of subjects")
    add("--time", metavar="COLUMN", help="the column of times, in a long table")
    add("--encoding", metavar="NAME", help="such as cp1252 or cp932")
    add("--sep", metavar="CHAR", help="the separator, or tab")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or ,")
    add("--dayfirst", action="store_true", help="01/02/2024 is 1 February")
    add("--monthfirst", action="store_false", dest="dayfirst", help="01/02/2024 is 2 January")
    add("--sheet", metavar="NAME", help="the one sheet to read")
    add("--header-row", metavar="N", type=int, help="counted from 1; 0 if there is no header")
    add("--header-rows", metavar="N", type=int, help="how many rows the header takes")
    add("--transpose", action="store_true", help="each column is a curve, and each row a time")
    add("--no-transpose", action="store_false", dest="transpose", help="each row is a curve after all")
    add("--na", metavar="TEXT", action="append", help="another spelling of missing; may be repeated")
    add(
        "--text", metavar="COLUMN", action="append", help="categories that look like numbers; may be repeated"
    )
    add("--duplicates", metavar="RULE", help="for repeated subjects and times: mean, first or last")
    add("--max-cells", metavar="N", type=int, help="raise the limit on a file's size")


def _several(convert: Callable[[str], Any]) -> Callable[[str], list]:
    def split(text: str) -> list:
        return [convert(part.strip()) for part in text.split(",")]

    # argparse quotes this in its message.
    split.__name__ = f"comma-separated {convert.__name__}"
    return split
