"""The hierarchy as a figure or an animation: one row for each order."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..geometry.arrays import framework, to_numpy
from .scene import Scene, scene_of
from .sphere import INK, PATH_COLOURS, class_style, draw_arrow, draw_globe, draw_path, draw_points

# In inches.
_GLOBE, _COLUMN, _ROW, _LEFT, _LINE = 1.15, 1.25, 1.6, 1.15, 0.3
_LEGEND_COLUMNS = 5


def _at_rest(theta: np.ndarray, phi: np.ndarray) -> bool:
    return bool(np.all(theta < 1e-4) and np.all(phi < 1e-4))


def _lay_out(
    scene: Scene, wires: Sequence[Any] | None, title: str | None, key_lines: int
) -> tuple[Figure, list[Axes]]:
    """Draw the empty globes, with room for ``key_lines`` lines of legend below them."""
    names = range(scene.n_wires) if wires is None else list(wires)
    if len(names) < scene.n_wires:
        raise ValueError(f"wires must name at least {scene.n_wires} wires, got {len(names)}")
    orders = sorted({len(sphere) for sphere in scene.spheres})
    rows = [[sphere for sphere in scene.spheres if len(sphere) == order] for order in orders]
    columns = max(3, *map(len, rows))
    top, bottom = _LINE * (0.3 + (title is not None)), _LINE * (key_lines + bool(scene.left_out))
    width, height = _LEFT + columns * _COLUMN + 0.1, top + len(rows) * _ROW + bottom
    figure = plt.figure(figsize=(width, height), facecolor="white", layout="none")
    if title is not None:
        figure.suptitle(title, y=1 - 0.08 / height, fontsize=11, color=INK)
    if scene.left_out:
        note = f"The {len(scene.spheres)} most important spheres; {scene.left_out:,} left out"
        figure.text(
            0.5,
            (bottom - _LINE / 2) / height,
            note,
            ha="center",
            va="center",
            fontsize=9,
            color=INK,
        )

    axes = {}
    for number, (order, row) in enumerate(zip(orders, rows, strict=True)):
        base = height - top - (number + 1) * _ROW + 0.25
        kind = "qubit" if order == 1 else "entanglement"
        figure.text(
            0.1 / width,
            (base + _GLOBE / 2) / height,
            f"order {order}\n{kind}",
            va="center",
            fontsize=9,
            color=INK,
        )
        for place, sphere in enumerate(row):
            left = _LEFT + (place + (columns - len(row)) / 2) * _COLUMN
            axes[sphere] = figure.add_axes(
                (left / width, base / height, _GLOBE / width, _GLOBE / height)
            )
    for sphere, theta, phi in zip(scene.spheres, scene.theta.T, scene.phi.T, strict=True):
        label = ", ".join(str(names[wire]) for wire in sphere)
        draw_globe(axes[sphere], label, len(sphere) == 1, _at_rest(theta, phi))
    return figure, [axes[sphere] for sphere in scene.spheres]


def _draw_step(scene: Scene, axes: list[Axes], step: int) -> list[Artist]:
    artists = []
    for own, theta, phi in zip(axes, scene.theta.T, scene.phi.T, strict=True):
        if step and not _at_rest(theta, phi):
            artists += draw_path(own, theta[: step + 1], phi[: step + 1], len(theta))
        artists += draw_arrow(own, theta[step], phi[step], _at_rest(theta[step], phi[step]))
    return artists


def _add_step_bar(figure: Figure, n_steps: int) -> None:
    height = figure.get_figheight()
    bar = figure.add_axes((0.35, 0.3 / height, 0.4, 0.1 / height))
    scale = ScalarMappable(Normalize(0, max(n_steps - 1, 1)), PATH_COLOURS)
    figure.colorbar(scale, cax=bar, orientation="horizontal", ticks=[0, n_steps - 1])
    bar.tick_params(labelsize=8, colors=INK)
    bar.text(
        -0.03, 0.5, "step", ha="right", va="center", transform=bar.transAxes, fontsize=9, color=INK
    )


def _one_a_row(values: Any, name: str, n_rows: int) -> np.ndarray:
    flat = np.ravel(values if framework(values) == "numpy" else to_numpy(values))
    if len(flat) != n_rows:
        raise ValueError(f"{name} must have one item for each of {n_rows} rows, got {len(flat)}")
    return flat


def plot_spheres(
    theta: Any,
    phi: Any = None,
    spheres: Any = None,
    *,
    labels: Any = None,
    path: bool = False,
    wires: Sequence[Any] | None = None,
    max_spheres: int = 31,
    title: str | None = None,
) -> Figure:
    """Draw the hierarchy: one state as arrows, and a batch as points or as a path.

    Qubit spheres are blue with a solid rim, entanglement spheres yellow with a dashed one, and
    spheres at rest fade. Angles outside the paper's ranges are folded into them in a way that
    keeps the state, which can move the phase of another sphere.

    Args:
        theta: Amplitude angles of shape ``(..., n_spheres)``, in any framework.
        phi: Phase angles, likewise, or ``None``.
        spheres: The sphere of each angle, or ``None`` for all of them.
        labels: The class of each row, for colours and a legend.
        path: Take the rows as steps in time and join them.
        wires: Names for the wires.
        max_spheres: The most spheres to draw; those that matter most to the state are kept.
        title: A heading.

    >>> figure = plot_spheres(*bn.normal_form([1, 0, 0, 1]), title="Bell state")
    >>> [axes.get_title() for axes in figure.axes]
    ['0', '1', '0, 1']
    """
    scene = scene_of(theta, phi, spheres, max_spheres)
    n_rows = len(scene.theta)
    if path and labels is not None:
        raise ValueError("labels must be None with path=True, whose rows are steps of one state")
    if labels is None and (path or n_rows == 1):
        figure, axes = _lay_out(scene, wires, title, key_lines=2 if path else 0)
        _draw_step(scene, axes, n_rows - 1)
        if path:
            _add_step_bar(figure, n_rows)
        return figure

    of_rows = np.zeros(n_rows) if labels is None else _one_a_row(labels, "labels", n_rows)
    classes, members = np.unique(of_rows, return_inverse=True)
    key_lines = 0 if labels is None else -(-len(classes) // _LEGEND_COLUMNS) + 1
    figure, axes = _lay_out(scene, wires, title, key_lines)
    for own, thetas, phis in zip(axes, scene.theta.T, scene.phi.T, strict=True):
        draw_points(own, thetas, phis, members, _at_rest(thetas, phis))
    if labels is not None:
        marks = [Line2D([], [], ls="", **class_style(index)) for index in range(len(classes))]
        figure.legend(
            marks,
            list(map(str, classes)),
            loc="lower center",
            ncols=_LEGEND_COLUMNS,
            frameon=False,
            fontsize=9,
            labelcolor=INK,
        )
    return figure


def animate_spheres(
    theta: Any,
    phi: Any = None,
    spheres: Any = None,
    *,
    captions: Sequence[str] | None = None,
    wires: Sequence[Any] | None = None,
    max_spheres: int = 31,
    interval: float = 100,
) -> FuncAnimation:
    """Animate angles of shape ``(steps, n_spheres)``, each arrow leaving its path behind.

    Write the result with ``.save("name.gif")``, or show it in a notebook with ``.to_jshtml()``.

    Args:
        theta: Amplitude angles, one row for each step.
        phi: Phase angles, likewise, or ``None``.
        spheres: The sphere of each angle, or ``None`` for all of them.
        captions: A heading for each step; by default its number.
        wires: Names for the wires.
        max_spheres: The most spheres to draw.
        interval: Milliseconds between steps.
    """
    scene = scene_of(theta, phi, spheres, max_spheres)
    n_steps = len(scene.theta)
    numbered = [f"step {step}" for step in range(n_steps)]
    headings = _one_a_row(numbered if captions is None else captions, "captions", n_steps)
    figure, axes = _lay_out(scene, wires, "", key_lines=2)
    _add_step_bar(figure, n_steps)
    heading, moving = figure.texts[0], list[Artist]()

    def show(step: int) -> list[Artist]:
        while moving:
            moving.pop().remove()
        heading.set_text(str(headings[step]))
        moving.extend(_draw_step(scene, axes, step))
        return moving

    return FuncAnimation(figure, show, frames=n_steps, interval=interval)
