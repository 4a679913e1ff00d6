"""The stages that lead to the solver's first iterate."""
