# lme4 or glmmTMB on collapsed cells: Rscript r_fit.R PEER CELLS.csv ESTIMATES.json [TEST.csv]
#
# Each peer gets its fastest settings. With TEST, a table of cells, the predicted rates are written
# too, and the seconds that took are reported so that they can be left out of the time.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
read_cells <- function(path) {
  cells <- read.csv(path, colClasses = "numeric")
  if (!is.null(cells$position)) cells$position <- factor(cells$position, 1:4)
  cells
}
cells <- read_cells(arguments[2])
clicks <- cbind(clicks, trials - clicks) ~ position + (1 | level1) + (1 | level2) + (1 | level3)

if (peer == "glmmTMB") {
  threads <- glmmTMB::glmmTMBControl(parallel = parallel::detectCores())
  model <- glmmTMB::glmmTMB(clicks, cells, binomial, se = FALSE, control = threads)
  fixed <- glmmTMB::fixef(model)$cond
  effects <- glmmTMB::VarCorr(model)$cond
} else {
  if (peer == "glmer") {
    # nAGQ = 0 finds the coefficients in the inner loop: by far the fastest, and less exact.
    quick <- lme4::glmerControl("nloptwrap", calc.derivs = FALSE)
    model <- lme4::glmer(clicks, cells, binomial, control = quick, nAGQ = 0)
  } else {
    terms <- if (peer == "lmer-slopes") "x" else "1"
    nested <- sprintf("y ~ x + (%s | level1) + (%s | level2)", terms, terms)
    model <- lme4::lmer(nested, cells, control = lme4::lmerControl(calc.derivs = FALSE))
  }
  fixed <- lme4::fixef(model)
  effects <- lme4::VarCorr(model)
}
sd <- unlist(lapply(effects[sort(names(effects))], attr, "stddev"))

fitted_at <- Sys.time()
rates <- NULL
if (length(arguments) > 3) {
  test <- read_cells(arguments[4])
  modes <- if (peer == "glmmTMB") glmmTMB::ranef(model, condVar = FALSE)$cond
           else lme4::ranef(model, condVar = FALSE)
  predictor <- drop(model.matrix(~position, test) %*% fixed)
  for (level in names(modes)) {
    mode <- modes[[level]][match(test[[level]], as.numeric(rownames(modes[[level]]))), 1]
    predictor <- predictor + ifelse(is.na(mode), 0, mode)
  }
  rates <- plogis(predictor)
}
list_of <- function(values) paste0("[", paste(sprintf("%.8g", values), collapse = ","), "]")
rates <- list_of(rates)
untimed <- as.numeric(Sys.time() - fitted_at, units = "secs")
writeLines(sprintf('{"fixed": %s, "sd": %s, "rates": %s, "untimed": %f}',
                   list_of(fixed), list_of(sd), rates, untimed), arguments[3])
