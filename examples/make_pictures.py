"""Run the code of the docs' worked examples, and put the pictures that it saves in docs/images."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        for page in sorted(ROOT.glob("docs/example-*.md")):
            blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
            exec("".join(blocks), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs/images")
