"""How a posterior shows itself, at a prompt and in a notebook."""

from html import escape

from .._record.record import Record
from .summary import summary_table


def as_text(record: Record, changed: list[str]) -> str:
    """``changed`` names the parameters that no longer hold what the fit gave them."""
    table = summary_table(record)
    classes = [name for name in table.colnames if name.startswith("median_")]
    table = table["name", "median", "p16", "p84", *classes, "unit"]
    lines = table.pformat(max_lines=20, max_width=-1)
    return "\n".join([f"<Posterior: {_heading(record, changed)}>", *lines])


def as_html(record: Record, changed: list[str]) -> str:
    """The whole summary. Names, labels and units are the user's text, so all is escaped."""
    table = summary_table(record)

    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(c)}</{tag}>" for c in cells) + "</tr>"

    columns = (column.iter_str_vals() for column in table.itercols())
    body = (row("td", [c.strip() for c in cells]) for cells in zip(*columns, strict=True))
    return (
        f"<div><p><b>Posterior:</b> {escape(_heading(record, changed))}</p>\n"
        f"<table><thead>{row('th', table.colnames)}</thead>\n"
        f"<tbody>{''.join(body)}</tbody></table></div>"
    )


def _heading(record: Record, changed: list[str]) -> str:
    info, kind = record.info, record.scatter.label
    state = "converged" if info["converged"] else "NOT converged"
    if changed:
        state += f", of an EARLIER fit ({', '.join(changed)} changed since)"
    head = f"{kind}, {info['n_points']} points, {record.size} draws, {state}"
    sharing = record.sharing()
    if "output" in sharing:
        head += f", output {sharing['output']} of {sharing['n_outputs']}"
        sharing = {}
    for name, value in sharing.items():
        names = f" ({', '.join(value)})" if isinstance(value, tuple) else ""
        head += f", {value} groups" if name == "n_groups" else f", {name}{names}"
    head += ", errors from a function" * ("error_function" in record.dependence())
    head += ", conditional population" * ("x_prior" in record.dependence())
    sampling = record.sampling()
    if "samples" in sampling:
        head += f", samples of {' and '.join(sampling['samples'])}"
    if "effective_size" in sampling:
        head += f", weighted (worth {sampling['effective_size']:.0f})"
    head += ", wide priors" * (info["priors"] == "wide")
    head += f", added ({', '.join(info['added'])})" * bool(info["added"])
    return head + ", approximate sampler" * (info["sampler"] == "metropolis")
