"""The joint graphical lasso of several groups (Danaher, Wang and Witten 2014)."""
