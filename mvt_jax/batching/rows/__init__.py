"""Sum or map a function over the rows of a batch of datasets, a block at a time. Private."""
