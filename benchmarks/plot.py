"""The picture of wins and losses: every ratio that the results carry, on one axis."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks import report

GROUPS = {
    "dense": "Large dense problems",
    "sparse": "Long sparse problems",
    "structured": "Everyday structured problems",
    "layers": "Layers, with gradients",
    "control": "Controllers",
    "images": "Images",
    "semidefinite": "Semidefinite programs",
}
WIN, LOSS, OPEN = "#0072b2", "#d55e00", "#777777"
_ARROW = 1.6  # its length, as a factor


def _mark(axes, y, value, bound, filled):
    """A lower bound below 1 shows neither a win nor a loss."""
    colour = WIN if value >= 1 else OPEN if bound else LOSS
    if filled:
        axes.plot([1, value], [y, y], color=colour, linewidth=2, alpha=0.35)
    if bound:
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 3, "shrinkB": 0}
        axes.annotate("", (_ARROW * value, y), (value, y), arrowprops=arrow)
    axes.plot(value, y, "o" if filled else "D", color=colour, mfc=colour if filled else "w", ms=7 if filled else 5.5)
    return colour


def draw(record, path):
    """Returns whether there was anything to draw. Where several results hold the same case, the last counts."""
    ratios = {(row["group"], row["case"]): row for result in record["results"] for row in result["ratios"]}.values()
    lines = []
    for group, title in GROUPS.items():
        rows = [row for row in ratios if row["group"] == group]
        lines += [title, *rows] if rows else []
    if not lines:
        return False
    figure = Figure((9, 1.5 + 0.25 * len(lines)), layout="constrained")
    axes = figure.subplots()
    margin = {"transform": axes.get_yaxis_transform(), "va": "center"}
    for y, line in enumerate(lines):
        if isinstance(line, str):
            axes.text(-0.015, y, line, ha="right", weight="bold", **margin)
            continue
        axes.axhline(y, color="#eeeeee", linewidth=0.8, zorder=0)
        axes.text(-0.015, y, f"{line['case']} ({line['peer']})", ha="right", **margin)
        colour = _mark(axes, y, line["warm"], line["bound"], filled=True)
        label = report.number(float(f"{line['warm']:.2g}"), line["bound"])
        axes.text(1.015, y, f"{label}×", color=colour, **margin)
        if line["first"]:
            _mark(axes, y, line["first"], line["bound"], filled=False)
    values = [value for row in ratios for value in (row["warm"], row["first"]) if value]
    axes.axvline(1, color="black", linewidth=1, zorder=1)
    axes.set(xscale="log", xlim=(min(0.2, *values) / 1.4, 1.8 * max(5, *values)), ylim=(len(lines) - 0.3, -0.7))
    axes.set(yticks=[], xlabel="The other solver's time over ours")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.xaxis.set_minor_formatter("")
    axes.grid(axis="x", color="#dddddd")
    axes.spines[["left", "top", "right"]].set_visible(False)
    keys = {
        "we are faster, once warm": {"marker": "o", "color": WIN},
        "we are slower": {"marker": "o", "color": LOSS},
        "our first call": {"marker": "D", "color": "black", "mfc": "w", "ms": 5.5},
        "at least: the other was stopped": {"marker": r"$\rightarrow$", "color": "black", "ms": 13},
    }
    handles = [Line2D([], [], linestyle="", label=label, **style) for label, style in keys.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False, handletextpad=0.3)
    figure.savefig(path, dpi=200)
    return True
