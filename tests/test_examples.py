import runpy
from pathlib import Path

QUICKSTART = Path(__file__).parents[1] / "docs" / "examples" / "quickstart.py"


def test_quickstart(capsys):
    runpy.run_path(str(QUICKSTART))
    printed = capsys.readouterr().out
    assert printed.count("sigma_68") == 2
    assert Path("quickstart.png").read_bytes().startswith(b"\x89PNG")
