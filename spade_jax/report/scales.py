"""Saying on a figure which of its axes are not linear."""

from matplotlib.figure import Figure


def with_scales_named(figure: Figure) -> Figure:
    """The figure, with a note in the label of each such axis that does not yet have one."""
    for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
        label, scale = axis.get_label_text(), axis.get_scale()
        if scale != "linear" and label and "scale" not in label:
            axis.set_label_text(f"{label} ({'log' if scale == 'log' else 'uneven'} scale)")
    return figure
