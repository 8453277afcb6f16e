import re
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def run_page():
    """Run a page's Python examples, and return the names that they define."""

    def run(name):
        text = (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")
        names = {}
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            if "mpi4py" not in block:
                exec(block, names)
        return names

    return run
