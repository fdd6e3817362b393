# Rscript sdmtmb_delta.R FOLDER CUTOFF: presences and amounts, each with a field.
suppressMessages(library(sdmTMB))
arguments <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(arguments[1], name))
train <- read("train.csv")
took <- system.time({
  mesh <- make_mesh(train, c("X", "Y"), cutoff = as.numeric(arguments[2]))
  fit <- sdmTMB(density ~ depth_scaled + I(depth_scaled^2), train, mesh, family = delta_gamma())
})
cat(sprintf("sdmTMB %s, %d vertices; %.1f; %.1f\n",
            packageVersion("sdmTMB"), mesh$mesh$n, took[3], took[1] + took[2]))
write(predict(fit, read("test.csv"), type = "response")$est, file.path(arguments[1], "predicted.txt"), 1)
