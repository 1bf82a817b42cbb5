"""Run the Python blocks of the README and of each page, and save the first figure that each draws.

python docs/draw_figures.py
"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        text, picture = page.read_text(encoding="utf-8"), f"figures/{page.stem}.png"
        if picture in text:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.M)), {})
            plt.figure(plt.get_fignums()[0]).savefig(DOCS / picture, dpi=80, bbox_inches="tight")
            plt.close("all")
