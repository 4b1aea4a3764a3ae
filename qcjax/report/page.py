"""One HTML page that holds a result, its plots and its provenance, and loads nothing else."""

import base64
import dataclasses
import html
from collections.abc import Sequence
from typing import Any

from qcjax.inference import Summary, Table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1f2328; background: white;
       max-width: 76rem; margin: 0 auto; padding: 1rem 1.25rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0.2rem }
h1 + p { font-size: 1.1rem; margin-top: 0 }
h2 { font-size: 1.2rem; border-bottom: 1px solid #d0d7de; margin-top: 2rem }
h4 { margin: 1rem 0 0.3rem }
ul { padding-left: 1.2rem; margin: 0.3rem 0 }
.qcjax h3, .qcjax p:empty { display: none }
.tables { display: flex; flex-wrap: wrap; gap: 0 3rem }
.tables > div { max-width: 100%; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th { border-bottom: 1px solid #57606a }
th, td { padding: 0.12rem 0.7rem }
tbody tr:nth-child(even) { background: #f6f8fa }
.plots { display: grid; gap: 1.5rem 2rem;
         grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
img { width: 100% }
figcaption { font-size: 0.88rem; color: #424a53 }
pre { background: #f6f8fa; padding: 0.8rem; overflow-x: auto; font-size: 0.85rem }
.failed { background: #ffebe9; border: 1px solid #cf222e; padding: 0.6rem 0.9rem }
"""
_LEADING = ("Parameters", "Derived quantities", "Models", "Averages")


def _tables(tables: Sequence[Table]) -> str:
    body = "".join(f"<div>{table._repr_html_()}</div>" for table in tables if table.rows)
    return f'<div class="tables">{body}</div>'


def _figure(name: str, caption: str, svg: bytes) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    words = html.escape(caption)
    return (
        f'<figure><img alt="{words}" src="{source}">'
        f"<figcaption>{words} <code>plots/{name}.pdf</code></figcaption></figure>"
    )


def _provenance(record: dict[str, Any]) -> str:
    run = [("made", record["created"]), *record["versions"].items()]
    if record["seed"] is not None:
        run.insert(1, ("seed", str(record["seed"])))
    files = tuple((source["file"], source["sha256"]) for source in record["sources"])
    page = _tables([Table("Run", ("", ""), tuple(run)), Table("Data", ("file", "SHA-256"), files)])
    if config := record["config"]:
        page += f"<h4>{html.escape(_config_name(config))}</h4>"
        page += f"<pre>{html.escape(config['text'])}</pre>"
    return page


def _config_name(config: dict[str, Any]) -> str:
    return config["file"] + (f", variant {config['variant']}" if config["variant"] else "")


def page(summary: Summary, record: dict[str, Any], plots: Sequence[tuple[str, str, bytes]]) -> str:
    """The report, from a summary, its provenance, and each plot's name, caption and SVG."""
    title = summary.title + (f": {_config_name(record['config'])}" if record["config"] else "")
    failed = "; ".join(verdict.name for verdict in summary.verdicts if not verdict.passed)
    later = [table for table in summary.tables if table.title not in _LEADING and table.rows]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{html.escape(title)}</h1><p>{html.escape(summary.headline)}</p>",
        f'<p class="failed"><b>Failed checks:</b> {html.escape(failed)}</p>' * bool(failed),
        dataclasses.replace(summary, headline="", tables=(), notes=())._repr_html_(),
        _tables([table for table in summary.tables if table.title in _LEADING]),
        Summary("", notes=summary.notes)._repr_html_(),
    ]
    if plots:
        parts += ['<h2>Plots</h2><div class="plots">', *(_figure(*x) for x in plots), "</div>"]
    if later:
        parts += ["<h2>Tables</h2>", _tables(later)]
    parts += ["<h2>Provenance</h2>", _provenance(record), "</body></html>\n"]
    return "\n".join(parts)
