"""Special functions, array conversion and small-matrix algebra. Private; knows no statistics."""
