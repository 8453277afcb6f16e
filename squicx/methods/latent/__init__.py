"""The latent-variable graphical lasso: a sparse matrix less one of low rank."""
