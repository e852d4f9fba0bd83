"""Each way to get quicker code from the compiler, beside its plain fallback."""
