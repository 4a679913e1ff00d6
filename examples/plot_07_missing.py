"""
Filling in missing cells
========================

NaN marks a cell that was not observed. It is left out of the fit and of the encoding,
and ``inverse_transform`` fills it in.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_IL2data, load_indian_pines

from skggbpl import ComponentsDisplay, SparseNCP

cube = load_indian_pines().tensor[:, :, ::4]
hidden = np.random.default_rng(0).random(cube.shape) < 0.5
X = np.where(hidden, np.nan, cube)

model = SparseNCP(40, sparsity=0.6, tol=1e-3, random_state=0)
filled = model.inverse_transform(model.fit_transform(X))

error = np.linalg.norm((filled - cube)[hidden]) / np.linalg.norm(cube[hidden])
print(f"Relative error: {model.relative_error_:.3f} on seen cells, {error:.3f} on hidden")

band = 7
figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, (title, image) in zip(
    axes, {"Given": X, "Model": filled, "Truth": cube}.items(), strict=True
):
    ax.imshow(image[..., band], vmin=cube[..., band].min(), vmax=cube[..., band].max())
    ax.set(title=title, xticks=[], yticks=[])

# %%
# Gaps that are real
# ------------------
# TensorLy's IL-2 tensor holds the responses of immune cells by ligand, time, dose and
# cell type. Some combinations were never measured.

X = load_IL2data().tensor
model = SparseNCP(3, sparsity=0.8, random_state=0).fit(X)
print(f"{np.isnan(X).sum()} cells are missing; relative error {model.relative_error_:.3f}")

display = ComponentsDisplay.from_estimator(model, mode_names=["Time", "Dose", "Cell type"])
