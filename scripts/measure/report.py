"""Results as a Markdown table and as an SVG chart."""

from collections.abc import Sequence
from html import escape

from .workloads import LESS_IS_BETTER, UNITS

# The figure of each contender at each workload that it took part in.
Results = dict[str, dict[str, float]]

PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE_HEIGHT = 480, 255, 150, 17


def markdown(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """The first row is the head. The columns after `text_columns` hold figures."""
    rule = ["---" if column < text_columns else "--:" for column in range(len(rows[0]))]
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], rule, *rows[1:]])


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def _measured(results: Results) -> list[str]:
    return [work for work in UNITS if any(work in figures for figures in results.values())]


def table(results: Results) -> str:
    rows = [["work", "unit", *(f"`{name}`" for name in results)]]
    for work in _measured(results):
        cells = [_figure(row[work]) if work in row else "" for row in results.values()]
        rows.append([f"`{work}`", UNITS[work], *cells])
    return markdown(rows, 2)


def _panel(work: str, results: Results) -> list[str]:
    figures = {name: row[work] for name, row in results.items() if work in row}
    longest = max(figures.values()) or 1
    note = ", less is better" if work in LESS_IS_BETTER else ""
    shapes = [f'<text y="12" font-weight="bold">{work} ({UNITS[work]}{note})</text>']
    for line, (name, value) in enumerate(figures.items(), start=1):
        top, width = line * LINE_HEIGHT + 3, max(1, BAR_WIDTH * value / longest)
        colour = "#1f6feb" if name.startswith("fcache") else "#afb8c1"
        label = escape(name.replace(":mode=", " ").replace(":", " "))
        shapes += [
            f'<text x="{LABEL_WIDTH - 6}" y="{top + 10}" text-anchor="end">{label}</text>',
            f'<rect x="{LABEL_WIDTH}" y="{top}" width="{width:.1f}" height="12" fill="{colour}"/>',
            f'<text x="{LABEL_WIDTH + width + 4:.1f}" y="{top + 10}">{_figure(value)}</text>',
        ]
    return shapes


def chart(results: Results) -> str:
    """A panel of bars for each workload, on a scale of its own, two panels to a row."""
    measured = _measured(results)
    shapes, top = [], 12
    for pair in (measured[first : first + 2] for first in range(0, len(measured), 2)):
        for column, work in enumerate(pair):
            place = f'<g transform="translate({12 + column * PANEL_WIDTH} {top})">'
            shapes += [place, *_panel(work, results), "</g>"]
        bars = max(sum(work in row for row in results.values()) for work in pair)
        top += (bars + 2) * LINE_HEIGHT
    size = f'width="{2 * PANEL_WIDTH + 12}" height="{top}"'
    style = 'font-family="sans-serif" font-size="11" fill="#1f2328"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
