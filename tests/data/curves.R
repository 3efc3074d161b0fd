# Writes curves.json: R's model matrix of each term, at synthetic training rows and at new ones.
# Rscript tests/data/curves.R (R 4.2.2)
library(splines)
rows <- data.frame(
  x = c(0.3, 2.1, 2.1, 2.1, 3.7, 4.4, 5.9, 6.2, 8.8, 9.5, 13, 21.5),
  tied = c(0, 0, 0, 0, 0, 0, 1, 2, 2, 5, 7, 9)
)
new <- data.frame(x = c(-4, 0.3, 1, 7.77, 21.5, 30), tied = c(0.5, 0, 1.5, 3, 9, 11))
terms <- c(
  "scale(x)", "scale(log(x + 5))", "scale(x, center = FALSE)", "scale(x, scale = FALSE)",
  "scale(x, center = 2, scale = 4)", "poly(x, 1)", "poly(x, 3)", "poly(x, degree = 6)", "poly(x, 2, raw = TRUE)",
  "ns(x, 1)", "ns(x, 2)", "ns(x, 3)", "ns(x, 4)", "ns(x, df = 7)", "ns(x, 4, intercept = TRUE)",
  "ns(x, knots = c(3, 8))", "ns(x, 3, Boundary.knots = c(2, 10))", "ns(tied, 4)",
  "bs(x)", "bs(x, 5)", "bs(x, df = 4, degree = 1)", "bs(x, 6, degree = 2, intercept = TRUE)",
  "bs(x, knots = c(4, 4, 9), Boundary.knots = c(-1, 25))", "bs(tied, 6)",
  "poly(x, 2):ns(tied, 2)", "I(sin(2 * pi * x / 24))"
)
listed <- function(values) paste0("[", paste(values, collapse = ", "), "]")
numbers <- function(values) listed(sprintf("%.13g", values))
entry <- function(term) {
  frame <- model.frame(as.formula(paste("~", term)), rows)
  both <- suppressWarnings(model.matrix(terms(frame), rbind(rows, new)))[, -1, drop = FALSE]
  sprintf('  "%s": %s', term, listed(apply(both, 2, numbers)))
}
table <- function(d) sprintf('{"x": %s, "tied": %s}', numbers(d$x), numbers(d$tied))
cat(sprintf(
  '{\n "rows": %s,\n "new": %s,\n "columns": {\n%s\n }\n}\n',
  table(rows), table(new), paste(sapply(terms, entry), collapse = ",\n")
), file = "tests/data/curves.json")
