"""The look and the labels that all plots share. They are set on each plot, so matplotlib's own stay."""

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, Literal

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

from fecund.estimation.fit import Fit, model_given, result_of
from fecund.estimation.result import METHODS
from fecund.models.distributions.beta_geometric import BetaNegativeBinomial
from fecund.models.distributions.poisson_beta_binomial import PoissonBetaBinomial
from fecund.models.distributions.stopped_sons import StoppedSons
from fecund.support.errors import DataError
from fecund.support.wording import one_line
from fecund.tables.families import FamilyTable
from fecund.tables.sequences import BirthSequences
from fecund.tables.table import about_of

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, RED, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
INK, GREY, PALE_BLUE, PALE_GREY = "#222222", "#666666", "#BBDAEE", "#E4E4E4"
SIZE = (5.4, 3.6)
# No two of these lengths share a factor, so no combination comes twice among 364 lines.
_COLOURS = (INK, BLUE, RED, GREEN, PURPLE, ORANGE, SKY)
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))
_MARKERS = "os^Dv*PX<>phd"
_LONGEST_LABEL = 44
# What each parameter measures.
_MEANINGS = {
    "lam": "mean births per woman",
    "mu": "mean chance of {success}",
    "theta": "spread of the chance of {success}",
    "childless": "extra share of women with none",
    "mean": "{counted} per woman, with stop at 0",
    "dispersion": "variance beyond Poisson, over mean²",
    "stop": "excess at exactly {at} {counted}",
    "rate": "per year",
    "shape": "of the gamma wait, no unit",
    "rest": "years",
    "never": "chance of no further birth",
    "never_rise": "rise in that chance per birth",
    "p_male": "chance of a son",
    "a": "of the beta law, no unit",
    "b": "of the beta law, no unit",
    "mean_children": "children per woman",
    "mean_sons": "{counted} per woman",
    "mean_interval": "years",
}


def require_type(function: str, given: object, kind: type | UnionType, wanted: str) -> None:
    if not isinstance(given, kind):
        raise DataError(f"plot.{function} takes {wanted}, not a {type(given).__name__}.")


def axes(ax: Axes | None, size: tuple[float, float] = SIZE, grid: Literal["x", "y"] = "y") -> Axes:
    """The given axes, or those of a new pyplot figure, with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise DataError(
            f"ax must be one matplotlib Axes, as plt.subplots() gives, not a {type(ax).__name__}."
        )
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize="small")
    ax.set_axisbelow(True)
    ax.grid(axis=grid, color=PALE_GREY, linewidth=0.6)
    return ax


def line_style(position: int) -> dict[str, Any]:
    """A colour, a dash and a marker, so that no line is known by its colour alone."""
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "linestyle": _DASHES[position % len(_DASHES)],
        "marker": _MARKERS[position % len(_MARKERS)],
        "markersize": 4,
        "linewidth": 1.4,
    }


def label_text(key: object, longest: int = _LONGEST_LABEL) -> str:
    """A group's or scenario's name on one line. A long one loses its middle, as the ends tell most."""
    text = " ".join(one_line(", ".join(map(str, key)) if isinstance(key, tuple) else str(key)).split())
    return text if len(text) <= longest else f"{text[: longest // 2 - 1]}…{text[-(longest // 2) :]}"


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(one_line(text), loc="left", fontsize="medium", parse_math=False)


def legend(ax: Axes, entries: Mapping[str, object] | Sequence[tuple[str, Artist]], **place: Any) -> None:
    """A legend whose labels stay as written: matplotlib would drop "_a" and read "$a$" as mathematics."""
    labels, handles = zip(*(entries.items() if isinstance(entries, Mapping) else entries), strict=True)
    box = ax.legend(handles, ["."] * len(handles), frameon=False, fontsize="small", **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text="\n".join(map(one_line, label.split("\n"))), parse_math=False)


def count_axis(axis: Axis, label: str, largest: float) -> None:
    """Label an axis of counts, in thousands or millions where the numbers would be long."""
    unit = 1.0
    if largest >= 2e6:
        unit, label = 1e6, f"{label}, millions"
    elif largest >= 2e4:
        unit, label = 1e3, f"{label}, thousands"
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(abs(value) / unit, 6):,.10g}"))
    axis.set_label_text(label)


def predictor_of(fit: Fit, name: str) -> Any:
    """The formula's predictor, if the name is that of one of its coefficients."""
    predictors = getattr(result_of(fit).law, "predictors", {})
    return next((predictor for predictor in predictors.values() if name in predictor.names), None)


def case_text(case: Mapping[str, object]) -> str:
    return ", ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in case.items()
    )


def require_own_data(function: str, fit: Fit) -> None:
    if result_of(fit).origin:
        raise DataError(
            f"plot.{function} draws on the data, and the fit of one case has none of its own. Give it the "
            "fit on which you called at()."
        )


def expected_label(fit: Fit) -> str:
    """What ``predict`` calls expected."""
    if about_of(fit.data).continuous:
        return "Mean years to a birth, where one follows"
    counted = "sons ever born" if isinstance(fit.data, FamilyTable) else value_label(fit).lower()
    return f"Expected {counted}"


def parameter_label(fit: Fit, name: str) -> str:
    about = about_of(fit.data)
    if any(
        parameter.name == name and parameter.kind == "share" for parameter in result_of(fit).law.parameters
    ):
        return f"{name} (share of couples)"
    if predictor := predictor_of(fit, name):
        scale = f"{predictor.link} {predictor.parameter.name}".removeprefix("identity ")
        return f"{label_text(name)} (coefficient of {scale})"
    if name not in _MEANINGS:
        return name
    at = getattr(model_given(fit), "at", "")
    meaning = _MEANINGS[name].format(success=about.success, counted=about.counted, at=at)
    if name in ("lam", "mean") and model_given(fit).params.get("childless", 0) != 0:
        meaning = meaning.replace(" per woman", "") + ", childless share aside"
    return f"{name} ({meaning})"


def value_label(fit: Fit) -> str:
    """What the cells of the fit's table are."""
    about, model = about_of(fit.data), model_given(fit)
    if isinstance(fit.data, FamilyTable):
        return "Family (sons, daughters)"
    if isinstance(fit.data, BirthSequences):
        return "Boys (B) and girls (G) so far"
    if about.continuous:
        return "Years since marriage" if about.start == "marriage" else "Years since the last birth"
    if about.measure == "cycles":
        return "Cycles until conception"
    if isinstance(model, BetaNegativeBinomial):
        return "Births until the first son" if model.sons == 1 else f"Births until {model.sons} sons"
    if about.measure in ("sons", "daughters", "children"):
        return f"Living {about.measure}" if about.living else f"{about.measure.capitalize()} ever born"
    return "Sons ever born" if isinstance(model, PoissonBetaBinomial | StoppedSons) else "Count"


def case_label(fit: Fit) -> str:
    """What the fit's table counts."""
    if isinstance(fit.data, FamilyTable | BirthSequences):
        return "Families"
    if about_of(fit.data).continuous:
        return "Intervals"
    return "Couples" if isinstance(model_given(fit), BetaNegativeBinomial) else "Women"


def failure(fit: Fit) -> str:
    """Why the fit is no result, or "" if it is one."""
    if fit.converged:
        return ""
    return "no valid solution" if fit.method == "moments" else "not converged"


def name_fit(ax: Axes, fit: Fit) -> None:
    """Title a plot of one fit, and stamp it if the fit failed."""
    set_title(ax, f"{type(model_given(fit)).__name__} by {METHODS[fit.method]}")
    if (origin := result_of(fit).origin) and origin[1]:
        case = label_text(case_text(origin[1]), 60)
        ax.set_title(f"{ax.get_title('left')},\nat {case}", loc="left", size="medium", parse_math=False)
    if reason := failure(fit):
        box = {"facecolor": "white", "edgecolor": RED, "alpha": 0.9, "boxstyle": "square,pad=0.5"}
        look = {"ha": "center", "va": "center", "color": RED, "weight": "bold", "size": "large"}
        ax.text(0.5, 0.5, f"{reason.upper()}\nnot a result", look, transform=ax.transAxes, bbox=box, zorder=9)
