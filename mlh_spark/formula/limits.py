"""How large a formula and its design may be. docs/input.md states these figures."""

MAX_LENGTH = 20_000  # characters of a formula
MAX_NESTING = 30  # brackets, signs and powers inside one another
MAX_DEGREE = 16  # variables in one interaction
MAX_POWER = 25  # the degree of a polynomial or a spline
MAX_DEPTH = 32  # levels of a hierarchy
MAX_COLUMNS = 1_000  # fixed-effect columns, and so also terms and a factor's categories
MAX_RANDOM_COLUMNS = 50  # random-effect columns of all levels together
