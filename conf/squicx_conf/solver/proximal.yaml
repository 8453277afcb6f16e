# HP-CONCORD: cov or obs, whichever takes fewer operations (concord only).
name: proximal
