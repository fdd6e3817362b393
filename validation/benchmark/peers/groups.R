# Rscript groups.R FOLDER PACKAGE: a logit with group effects, by glmmTMB or lme4.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(file.path(arguments[1], "table.csv"))
package <- arguments[2]
fitter <- getExportedValue(package, c(glmmTMB = "glmmTMB", lme4 = "glmer")[[package]])

# The job is long, so it runs once.
seconds <- system.time({
  found <- coef(summary(fitter(y ~ a + b + (1 | g), data = table, family = binomial)))
})[["elapsed"]]
if (package == "glmmTMB") found <- found$cond
cat(sprintf(
  '\n{"seconds": %f, "version": "%s", "mean": {"beta[a]": %.10f, "beta[b]": %.10f}}\n',
  seconds, as.character(packageVersion(package)), found["a", 1], found["b", 1]
))
