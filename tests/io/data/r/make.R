# Writes this folder's files: Rscript make.R
library(Matrix)
x <- matrix(c(1.5, 0, 4, 2, 0, 2.25, 0, 7, 3, 0, 1, NA), 4,
            dimnames = list(paste0("s", 1:4), c("alpha", "\u03b2", "c")))
frame <- as.data.frame(x)
frame$c <- as.integer(frame$c)
saveRDS(x, "matrix.rds", compress = "xz")
saveRDS(frame, "text.rds", ascii = TRUE)
saveRDS(frame, "old.rds", version = 2, compress = FALSE)
saveRDS(Matrix(x, sparse = TRUE), "sparse.rds", compress = "bzip2")
saveRDS(list(design = list(dose = 1:4), counts = t(x), title = "a study"), "list.rds")
helper <- function(a) stop("never run")
environment(helper) <- globalenv()
other <- matrix(1:6, 3)
save(frame, other, helper, file = "workspace.RData")
saveRDS(data.frame(
  day = as.Date("2024-01-04") - 0:3, arm = factor(c(2, 1, 2, NA)), ill = c(TRUE, FALSE, NA, TRUE),
  pain = ordered(c("none", "bad", "mild", "bad"), c("none", "mild", "bad")), price = c(8, 4, 2, 2),
  scaled = scale(c(2, 4, 6, 8), scale = FALSE), pc = I(matrix(1:8, 4))
), "kinds.rds")
saveRDS(structure(list(a = 1), class = "lm"), "model.rds")
saveRDS(list(1:2000000000), "sequence.rds")
