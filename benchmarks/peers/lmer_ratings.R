# lmer with its fastest settings: Rscript lmer_ratings.R FORMULA ROWS.csv ESTIMATES.json [TEST.csv]
arguments <- commandArgs(trailingOnly = TRUE)
quick <- lme4::lmerControl(calc.derivs = FALSE)
model <- lme4::lmer(as.formula(arguments[1]), read.csv(arguments[2]), control = quick)
error <- "null"
if (length(arguments) > 3) {
  test <- read.csv(arguments[4])
  error <- sprintf("%.10g", mean((test$y - predict(model, test, allow.new.levels = TRUE))^2))
}
writeLines(sprintf('{"squared_error": %s}', error), arguments[3])
