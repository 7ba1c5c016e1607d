"""Tables that show as text in a terminal, and as HTML in a notebook."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    """A header and rows of text. The first column is a label."""

    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        """Return it in aligned columns."""
        lines = [self.header, *self.rows]
        first, *widths = (max(map(len, cells)) for cells in zip(*lines, strict=True))
        shown = [
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in lines
        ]
        return "\n".join([shown[0], "-" * max(map(len, shown)), *shown[1:]])

    def html(self) -> str:
        """Return it as an HTML table."""

        def row(cells: list[str], tag: str) -> str:
            label, *values = map(escape, cells)
            others = "".join(f"<{tag}>{value}</{tag}>" for value in values)
            return f'<tr><th style="text-align:left">{label}</th>{others}</tr>'

        body = "".join(row(cells, "td") for cells in self.rows)
        head = row(self.header, "th")
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


class Report(str):
    """Text that a prompt shows as it is, and a notebook as tables."""

    _html: str

    @classmethod
    def of(cls, parts: list[Table | str]) -> Report:
        """Return some tables and paragraphs, one below the other."""
        report = cls("\n\n".join(p if isinstance(p, str) else p.text() for p in parts))
        report._html = "\n".join(
            f"<p>{escape(p)}</p>" if isinstance(p, str) else p.html() for p in parts
        )
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
