# 31 fMRI time series of 250 points.
name: nitime_roi
