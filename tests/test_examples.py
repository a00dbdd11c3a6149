import runpy
from pathlib import Path

QUICKSTART = Path(__file__).parents[1] / "docs" / "examples" / "quickstart.py"


def test_quickstart(capsys):
    """Any warning would fail this test."""
    runpy.run_path(str(QUICKSTART))
    printed = capsys.readouterr().out
    assert printed.count("outlier_fraction") == 1
    assert printed.count("background_fraction") == 1
    assert Path("quickstart.png").read_bytes().startswith(b"\x89PNG")
