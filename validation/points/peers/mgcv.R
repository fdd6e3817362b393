# Rscript mgcv.R FOLDER K: a tensor product of K by K splines, its quickest large smooth.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(arguments[1], name))
train <- read("train.csv")
k <- as.integer(arguments[2])
took <- system.time(
  fit <- bam(value ~ z + te(x, y, k = c(k, k)), data = train, discrete = TRUE, nthreads = 2))
cat(sprintf("mgcv %s, %d functions; %.1f; %.1f\n",
            packageVersion("mgcv"), k * k, took[3], took[1] + took[2]))
write(predict(fit, read("test.csv")), file.path(arguments[1], "predicted.txt"), 1)
