"""Draws the pictures of the README and the manual, with the public interface only.

    python docs/pictures/draw.py [FOLDER]

The pictures go into FOLDER, or beside this script if none is given.
"""

import re
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image, ImageChops, ImageOps

import compartml

HERE = Path(__file__).resolve().parent
README = HERE.parents[1] / "README.md"

# Enough for the width of a page. With a palette of few colours, a file is then 10 to 20 kB.
DOTS_PER_INCH = 100
COLOURS = 128
MARGIN_IN_PIXELS = 10


def readme_model() -> compartml.Model:
    """The spec at the top of the README, read from there so that its pictures cannot go stale."""
    specs = re.findall(r"```cml\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)
    return compartml.parse(specs[0])


def flow_diagram() -> Figure:
    return readme_model().diagram()


def run() -> Figure:
    return readme_model().simulate(until=365).plot()


def bifurcation() -> Figure:
    return compartml.load("dengue_migration", scenario="bistable").bifurcate().plot()


def contour() -> Figure:
    model = compartml.load("sir")
    return model.sweep({"beta": (0.05, 0.5), "gamma": (0.05, 0.3)}, points=12).plot()


def fit() -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        # A copy of a shipped spec comes with a copy of its data.
        spec = Path(folder, "school.cml")
        compartml.new_spec(spec, start_from="boarding_school")
        data = Path(folder, "boarding_school.csv")
        return compartml.load(spec).fit(data, {"beta": (0.1, 5), "gamma": None}).plot()


def save_small(figure: Figure, path: Path) -> None:
    """Saves the figure without its empty surroundings, and with few colours."""
    figure.savefig(path, dpi=DOTS_PER_INCH, bbox_inches="tight")
    with Image.open(path) as saved:
        image = saved.convert("RGB")
    not_white = ImageChops.invert(image).getbbox()
    image = ImageOps.expand(image.crop(not_white), MARGIN_IN_PIXELS, fill="white")
    image.quantize(COLOURS, method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main(folder: Path) -> None:
    save_small(flow_diagram(), folder / "flow-diagram.png")
    save_small(run(), folder / "run.png")
    save_small(bifurcation(), folder / "bifurcation.png")
    save_small(contour(), folder / "contour.png")
    save_small(fit(), folder / "fit.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
