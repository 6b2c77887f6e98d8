"""The picture of a training's loss curve."""

from pathlib import Path

from tomosar_plugin.records.trained_model import LossCurve


def draw_loss_curve(path: Path, losses: LossCurve, title: str, loss_name: str) -> None:
    """Draw the losses against the steps, in the format that the path's ending names."""
    from matplotlib.figure import Figure  # Without pyplot, so that any thread may draw.

    figure = Figure(figsize=(7, 4.2), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.plot(losses.steps, losses.training, color="#0072b2", label="Training batches")
    axes.plot(losses.steps, losses.validation, ".-", color="#d55e00", label="Held-out examples")
    axes.set(title=title, xlabel="Training step", ylabel=loss_name)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path)
