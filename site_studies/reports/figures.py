"""The look that all plots share, and the page that holds them."""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib.resources import files

import jinja2
import matplotlib
from matplotlib.figure import Figure
from msgspec import Struct

from aggregator_service.scheduling.policies import POLICIES

COLOURS = dict(
    zip(POLICIES, ("#0b7a62", "#d1495b", "#edae49", "#3d6fb4", "#8d6cab", "#7a7a7a", "#9c6644"), strict=False)
)

matplotlib.rcParams.update(
    {
        "text.parse_math": False,  # a "$" in a site's id stays a "$"
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "grid.color": "#e6e6e6",
        "legend.frameon": False,
        "font.size": 9,
    }
)


class Section(Struct, frozen=True):
    title: str
    text: str
    table: Sequence[Sequence[str]] = ()
    image: bytes = b""
    lead: Sequence[str] = ()  # sentences that come first


def new_figure(height: float) -> Figure:
    return Figure(figsize=(10, height), layout="constrained")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def page(title: str, sections: Sequence[Section]) -> str:
    """Render the sections as one self-contained HTML file."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(title=title, sections=sections)
