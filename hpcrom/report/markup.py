"""The pieces of the HTML page. Every function escapes the text that it is given."""

import base64
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape

_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2933; background: white;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: .2rem }
h2 { margin-top: 2.4rem; border-bottom: 1px solid #d5d9de }
nav a { color: #0072b2; margin-right: 1rem; text-decoration: none; display: inline-block }
figure { display: inline-table; vertical-align: top; margin: .8rem 1rem .8rem 0;
  break-inside: avoid }
img { max-width: 100%; height: auto }
figcaption { display: table-caption; caption-side: bottom; color: #56606b; font-size: .9rem }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { text-align: left; padding: .25rem 1.6rem .25rem 0; border-bottom: 1px solid #e6e9ed }
#warnings ul { background: #fff4e0; border-left: 4px solid #e69f00; padding: .6rem 2rem }
"""
# A second guard beside escaping: the page may run no script and load nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_PER_CSS_PIXEL = 1.8


def document(title: str, opening: str, sections: Mapping[str, Sequence[str]]) -> str:
    """The whole page. `opening` and the parts of each section are HTML. Empty ones are left out."""
    links = []
    bodies = []
    for name, parts in sections.items():
        body = "\n".join(filter(None, parts))
        if body:
            key = escape(name.lower().replace(" ", "-"))
            heading = escape(name)
            links.append(f'<a href="#{key}">{heading}</a>')
            bodies.append(f'<section id="{key}">\n<h2>{heading}</h2>\n{body}\n</section>')
    head = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_CSS}</style>\n</head>\n<body>\n"
        f"<h1>{escape(title)}</h1>\n<nav>{' '.join(links)}</nav>"
    )
    return "\n".join([head, opening, *bodies, "</body>\n</html>\n"])


def picture(key: str, png: bytes, caption: str) -> str:
    """A figure that holds its image. Bytes 16 to 19 of a PNG file are its width in pixels."""
    width = round(int.from_bytes(png[16:20], "big") / _PIXELS_PER_CSS_PIXEL)
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<figure id="figure-{escape(key)}"><img alt="{escape(caption)}" width="{width}" '
        f'src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def picture_keys(page: str) -> set[str]:
    """The keys of all pictures in a page."""
    return set(re.findall(r'<figure id="figure-([\w.=+-]+)">', page))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, or nothing if there are no rows."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    head = f"<thead>{line('th', header)}</thead>" if header else ""
    if not body:
        return ""
    return f'<div class="table"><table>{head}<tbody>\n{body}\n</tbody></table></div>'


def bullets(texts: Iterable[str]) -> str:
    """A list, or nothing if there are no texts."""
    body = "\n".join(f"<li>{escape(text)}</li>" for text in texts)
    return f"<ul>\n{body}\n</ul>" if body else ""
