"""The ways to the solver's first iterate. `choice` says which a fit takes."""
