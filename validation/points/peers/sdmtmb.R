# Rscript sdmtmb.R FOLDER CUTOFF: a shared field, and an independent one for each year.
suppressMessages(library(sdmTMB))
arguments <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(arguments[1], name))
train <- read("train.csv")
took <- system.time({
  mesh <- make_mesh(train, c("X", "Y"), cutoff = as.numeric(arguments[2]))
  fit <- sdmTMB(present ~ depth_scaled + I(depth_scaled^2), train, mesh, time = "year",
                family = binomial(), spatiotemporal = "iid", share_range = FALSE)
})
cat(sprintf("sdmTMB %s, %d vertices; %.1f; %.1f\n",
            packageVersion("sdmTMB"), mesh$mesh$n, took[3], took[1] + took[2]))
write(predict(fit, read("test.csv"))$est, file.path(arguments[1], "predicted.txt"), 1)
