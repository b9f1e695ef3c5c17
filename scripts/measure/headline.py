"""Prints the README's chart as SVG. Its figures are those of the table in docs/performance.md."""

from html import escape
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"

# The rows of the table that get a panel, and their titles.
WORK = {
    "warm_read": "Read a cached large file",
    "warm_random": "Read it at random, 4 KiB at a time",
    "warm_tree": "Read 2,000 cached small files",
    "write_1m": "Write a large file, then fsync",
    "write_4k": "Write 4 KiB at a time, then fsync",
    "untar": "Unpack 2,000 small files",
}
PEER, OURS = "#afb8c1", "#1f6feb"
# The columns of the table that get a bar, and their labels and colours.
BARS = {
    "origin": ("no cache", "#57606a"),
    "rclone": ("rclone", PEER),
    "JuiceFS": ("JuiceFS", PEER),
    "default": ("fcache, default", OURS),
    "writeback": ("fcache, writeback", OURS),
    "+ exclusive": ("… and exclusive", OURS),
}
# `exclusive` is for making files. In the other rows it would only show the noise.
ONLY_FOR = {"+ exclusive": "untar"}
MARGIN, PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE_HEIGHT = 16, 410, 132, 205, 21
PANEL_HEIGHT = 7 * LINE_HEIGHT

Row = dict[str, str]


def read_table(page: str) -> dict[str, Row]:
    """The cells of each row by their column, as they are written."""
    lines = page[page.index("| work | unit |") :].split("\n\n")[0].splitlines()
    head, _, *body = (
        [cell.replace("`", "").strip() for cell in line.split("|")[1:-1]] for line in lines
    )
    return {cells[0]: dict(zip(head, cells, strict=True)) for cells in body}


def panel(work: str, row: Row) -> list[str]:
    columns = [column for column in BARS if row[column] and ONLY_FOR.get(column, work) == work]
    figures = {column: float(row[column].replace(",", "")) for column in columns}
    title = f'<tspan font-weight="bold">{escape(WORK[work])}</tspan> ({escape(row["unit"])})'
    shapes = [f'<text y="14" font-size="14">{title}</text>']
    for line, (column, figure) in enumerate(figures.items(), start=1):
        label, colour = BARS[column]
        top, width = line * LINE_HEIGHT + 4, max(1, BAR_WIDTH * figure / max(figures.values()))
        shapes += [
            f'<text x="{LABEL_WIDTH - 8}" y="{top + 12}" text-anchor="end">{label}</text>',
            f'<rect x="{LABEL_WIDTH}" y="{top}" width="{width:.1f}" height="15" fill="{colour}"/>',
            f'<text x="{LABEL_WIDTH + width + 5:.1f}" y="{top + 12}">{row[column]}</text>',
        ]
    return shapes


def chart(table: dict[str, Row]) -> str:
    """Reads on the left and writes on the right, each panel on a scale of its own."""
    down = len(WORK) // 2
    width, height = 2 * PANEL_WIDTH + MARGIN, down * PANEL_HEIGHT + 2 * MARGIN
    shapes = []
    for number, work in enumerate(WORK):
        left, top = MARGIN + number // down * PANEL_WIDTH, MARGIN + number % down * PANEL_HEIGHT
        shapes += [f'<g transform="translate({left} {top})">', *panel(work, table[work]), "</g>"]
    note = "Longer is faster. Each panel has its own scale."
    shapes.append(f'<text x="{MARGIN}" y="{height - 12}" fill="#57606a">{note}</text>')
    size = f'width="{width}" height="{height}"'
    style = f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#1f2328"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>"])


if __name__ == "__main__":
    print(chart(read_table(PAGE.read_text())))
