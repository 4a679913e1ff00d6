"""
Hyperspectral unmixing
======================

Indian Pines is an aerial scene of 145 x 145 pixels in 200 spectral bands (Baumgardner,
Biehl and Landgrebe, Purdue University). A pixel covers few materials, so we let each
mix at most two of six spectra, and put no limit on the spectra themselves.
"""

import matplotlib.pyplot as plt
import tensorly
import tlviz
from tensorly.datasets import load_indian_pines

from skggbpl import ComponentsDisplay, SparseNCP, SparseNMF

cube = load_indian_pines().tensor

model = SparseNMF(6, sparsity=None, max_nonzeros=(2, None), sparsity_scope="item", random_state=0)
abundances = model.fit_transform(cube.reshape(-1, 200))
print(f"Relative error: {model.relative_error_:.3f}")

figure, axes = plt.subplots(2, 3, figsize=(7, 5), layout="constrained")
for j, ax in enumerate(axes.flat):
    ax.imshow(abundances[:, j].reshape(145, 145), cmap="gray_r")
    ax.set(title=f"#{j}", xticks=[], yticks=[])

# %%
# The spectra:

display = ComponentsDisplay.from_estimator(model, mode_names=["Band"])

# %%
# As a tensor
# -----------
# ``SparseNCP`` keeps the rows and the columns of the scene apart. Its ``cp_tensor_`` is
# TensorLy's own type, so TensorLy's functions and TLViz's diagnostics take it as it is.

cp = SparseNCP(4, sparsity=(0.7, 0.7, None), random_state=0).fit(cube).cp_tensor_

residual = cube - tensorly.cp_to_tensor(cp)
print(f"Relative error: {tensorly.norm(residual) / tensorly.norm(cube):.3f}")
print(f"Degeneracy score: {tlviz.factor_tools.degeneracy_score(cp):.3f}")
figure, axes = tlviz.visualisation.components_plot(cp)
