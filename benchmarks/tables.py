"""Print a table of results, and save it for the docs."""

from pathlib import Path
from typing import Any

from astropy.table import Table


def publish(rows: list[dict[str, Any]], name: str, folder: Path) -> None:
    """Write ``name``.csv, which the docs include as it is."""
    if not rows:
        return
    columns = list(dict.fromkeys(key for row in rows for key in row))
    table = Table({key: [str(row.get(key, "")) for row in rows] for key in columns})
    folder.mkdir(parents=True, exist_ok=True)
    table.write(folder / f"{name}.csv", overwrite=True)
    print(f"\n{name}", *table.pformat(max_lines=-1, max_width=-1), sep="\n")
