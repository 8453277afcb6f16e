"""The papers' case studies: diagnosis, forecasting and a map of the cortex."""
