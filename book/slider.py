"""A slider through instantons, as self-contained HTML that needs no kernel and no network."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from instnb import Instanton, Reaction
from instnb.units import Array

# A panel and its plotting area, in SVG units. A phone shows a unit as about one pixel.
_WIDTH, _HEIGHT = 320, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 308, 10, 236

_ON_INPUT = """
const root = this.closest('.instanton-slider');
for (const part of root.querySelectorAll('[data-frame]'))
  part.style.display = part.dataset.frame === this.value ? '' : 'none';
const caption = root.querySelector('span[data-frame=\"' + this.value + '\"]');
this.setAttribute('aria-valuetext', caption.textContent);
"""


@dataclass(frozen=True)
class _Panel:
    """SVG elements in the data coordinates of one pair of axes."""

    x_range: tuple[float, float]
    y_range: tuple[float, float]

    def pixels(self, x: float, y: float) -> tuple[float, float]:
        return (
            round(float(np.interp(x, self.x_range, (_LEFT, _RIGHT))), 1),
            round(float(np.interp(y, self.y_range, (_BOTTOM, _TOP))), 1),
        )

    def line(self, points: Array, colour: str, width: float = 1, dashes: str = "none") -> str:
        corners = " ".join("{},{}".format(*self.pixels(*point)) for point in points)
        return (
            f'<polyline points="{corners}" fill="none" stroke="{colour}" stroke-width="{width}"'
            f' stroke-dasharray="{dashes}"/>'
        )

    def dots(self, points: Array, colour: str, size: float) -> str:
        # A stroke of no length with round ends is a dot, and much shorter than a <circle>.
        moves = "".join("M{},{}h0".format(*self.pixels(*point)) for point in points)
        return f'<path d="{moves}" stroke="{colour}" stroke-width="{size}" stroke-linecap="round"/>'

    def svg(self, content: str, x_label: str, y_label: str, description: str) -> str:
        axes = [
            f'<path d="M{_LEFT},{_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="black"/>',
            _text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, x_label),
            f'<g transform="rotate(-90)">{_text(-(_TOP + _BOTTOM) / 2, 12, y_label)}</g>',
        ]
        for value, label in _ticks(*self.x_range):
            x, y = self.pixels(value, self.y_range[0])
            axes += [f'<path d="M{x},{y}v4" stroke="black"/>', _text(x, y + 18, label)]
        for value, label in _ticks(*self.y_range):
            x, y = self.pixels(self.x_range[0], value)
            axes += [f'<path d="M{x},{y}h-4" stroke="black"/>', _text(x - 6, y + 4, label, "end")]
        return (
            f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(description)}"'
            ' font-size="13" style="flex:1 1 260px;min-width:0;max-width:420px;height:auto">'
            f"{content}{''.join(axes)}</svg>"
        )


class InstantonSlider:
    """Shows `instantons` one at a time, on the two-dimensional surface of their `reaction`.

    `x_range` and `y_range` are the limits of the map, in bohr.
    """

    def __init__(
        self,
        reaction: Reaction,
        instantons: Sequence[Instanton],
        x_range: tuple[float, float],
        y_range: tuple[float, float],
    ) -> None:
        if reaction.potential is None or reaction.reactant is None or len(reaction.masses) != 2:
            raise ValueError("the slider needs a two-dimensional surface with a reactant")
        if not instantons:
            raise ValueError("the slider needs at least one instanton")
        self._reaction, self._potential = reaction, reaction.potential
        self._marks = {"reactant": reaction.reactant.position, "saddle": reaction.saddle.position}
        self._instantons = sorted(instantons, key=lambda instanton: instanton.beta)
        self._map_panel = _Panel(x_range, y_range)

    def __repr__(self) -> str:
        # nbval compares this text and skips the HTML, so it carries every frame's numbers.
        return "\n".join(self._captions())

    def _repr_html_(self) -> str:
        captions = self._captions()
        # The opaque background keeps the slider legible in the dark theme, like the figures.
        return (
            '<div class="instanton-slider" style="background:white;color:black;'
            'color-scheme:light;padding:8px;font-family:sans-serif">'
            '<div style="display:flex;flex-wrap:wrap;justify-content:center;gap:8px">'
            f"{self._map()}{self._profile()}</div>"
            '<label style="display:flex;align-items:center;gap:8px;margin:8px 0">warm'
            f'<input type="range" min="0" max="{len(captions) - 1}" value="0" autocomplete="off"'
            f' aria-label="Temperature" aria-valuetext="{captions[0]}"'
            f' style="flex:1;min-width:0;height:32px;accent-color:{style.RED}"'
            f' oninput="{escape(" ".join(_ON_INPUT.split()))}">cold</label>'
            f'<div style="text-align:center">{_frames("span", captions)}</div></div>'
        )

    def _captions(self) -> list[str]:
        return [
            f"T = {ring.temperature:.0f} K, S = {ring.action:.1f},"
            f" E/V‡ = {ring.energy / self._reaction.barrier:z.3f}"
            for ring in self._instantons
        ]

    def _map(self) -> str:
        panel, reaction = self._map_panel, self._reaction
        x, y = np.meshgrid(np.linspace(*panel.x_range, 45), np.linspace(*panel.y_range, 45))
        energies = self._potential(np.column_stack([x.ravel(), y.ravel()])).energies
        heights = (energies.reshape(x.shape) - reaction.reactant_energy) / reaction.barrier
        contours = Figure().subplots().contour(x, y, heights, np.arange(-1.9, 3, 0.2))
        parts = [panel.line(line, "#BBBBBB") for level in contours.allsegs for line in level]
        for name, position in self._marks.items():
            left, top = panel.pixels(*position)
            parts += [panel.dots(position[None], style.BLACK, 7), _text(left, top + 19, name)]
        rings = [
            panel.line(ring.positions, style.RED) + panel.dots(ring.positions, style.RED, 5)
            for ring in self._instantons
        ]
        return panel.svg(
            "".join(parts) + _frames("g", rings),
            "x / bohr",
            "y / bohr",
            "The instanton on a contour map. On cooling it grows out of the saddle point until"
            " one end reaches the reactant.",
        )

    def _profile(self) -> str:
        highest = max(ring.energies.max() for ring in self._instantons) / self._reaction.barrier
        panel, curves = _Panel((0, 1), (-0.03, 1.05 * highest)), []
        for ring in self._instantons:
            times = (np.arange(ring.images) + 0.5) / ring.images
            heights = np.append(ring.energies, ring.energies[::-1]) / self._reaction.barrier
            points = np.column_stack([times, heights])
            curves.append(panel.line(points, style.RED) + panel.dots(points, style.RED, 4))
        saddle = panel.line(np.array([[0, 1], [1, 1]]), style.GREY, dashes="4 3")
        return panel.svg(
            saddle + _frames("g", curves),
            "τ / β",
            "V / V‡",
            "The potential energy of each image around the ring. On cooling, more and more images"
            " rest at the reactant's energy.",
        )


def _frames(tag: str, contents: Sequence[str]) -> str:
    """One element for each position of the slider, all but the first hidden."""
    return "".join(
        f'<{tag} data-frame="{index}" style="{"display:none" if index else ""}">{content}</{tag}>'
        for index, content in enumerate(contents)
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="black">{escape(text)}</text>'


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    values = np.round(MaxNLocator(5, steps=[1, 2, 5]).tick_values(low, high), 9) + 0.0
    return [(value, f"{value:g}".replace("-", "−")) for value in values if low <= value <= high]
