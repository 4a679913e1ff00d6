"""
From a table of events to named factors
=======================================

Each row of the table is a flight that left New York in 2013 (the ``nycflights13`` data). We count
them by airline, destination, hour and month, and look for the patterns that make up the counts.
"""

from importlib.metadata import distribution

import pandas as pd

from skggbpl import ComponentsDisplay, SparseNCP

file = distribution("nycflights13").locate_file("nycflights13/data/flights.csv.zip")
flights = pd.read_csv(file, usecols=["carrier", "dest", "hour", "month"])
counts = flights.groupby(["carrier", "dest", "hour", "month"]).size()
print(counts)

# %%
# That Series is a sparse tensor. Each level of its index is a mode, and a cell that it lacks is 0.
# Counts call for the Kullback-Leibler loss. Hours and months are not sparse, so we set no budget.

model = SparseNCP(6, sparsity=None, beta_loss="kullback-leibler", n_init=3, random_state=0)
frames = model.fit(counts).to_frames()

for component in frames["dest"]:
    airlines = frames["carrier"][component].nlargest(2).index
    airports = frames["dest"][component].nlargest(5).index
    print(f"{component}: {' and '.join(airlines)} to {', '.join(airports)}")

# %%
# The share of each airline's flights that each pattern accounts for:

print(model.proportions(counts, as_frame=True).round(2))

# %%
# The plots bear the labels too: first each mode, and then the largest cells of each pattern.

lines = ComponentsDisplay.from_estimator(model)
bars = ComponentsDisplay.from_estimator(model, kind="bars", n_top=5)
