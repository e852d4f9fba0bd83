"""Draw the README's picture. Usage: python -m benchmarks.readme_figure docs/ml-and-mlq.png"""

import sys

from matplotlib.figure import Figure

import mvt_jax as mvt
from benchmarks.common import contaminated

if __name__ == "__main__":
    x = contaminated(1, 200, 2, outliers=20, box=(12, 22))[0]
    left, right = Figure((10, 4.2), dpi=110, layout="constrained").subplots(1, 2)
    mvt.plots.contours(x, mvt.fit(x), mvt.fit(x, q="auto"), levels=(0.5, 0.95), ax=left)
    left.set_title("200 rows with df = 3, and 20 outliers")
    mvt.plots.influence_curves((1, 0.9, 0.8), ax=right).set_title("The influence of one row")
    left.figure.savefig(sys.argv[1])
