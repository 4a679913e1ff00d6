"""Run the gallery's first notebook, and store it with its outputs in examples/."""

from pathlib import Path

import nbclient
import nbformat

root = Path(__file__).parents[1]
notebook = nbformat.read(root / "doc/gallery/plot_01_features.ipynb", as_version=4)
nbclient.execute(notebook, record_timing=False)
nbformat.write(notebook, root / "examples/feature_extraction.ipynb")
