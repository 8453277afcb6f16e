# HP-CONCORD on the samples (concord only).
name: obs
