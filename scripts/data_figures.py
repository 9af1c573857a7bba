from paneldpd.drawing.style import house_style, save
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_stored_panel
from paneldpd.reports.figures.data import bubble_figure, stacked_figure

with current_job() as job, house_style():
    panel, title = read_stored_panel(job.input.panel), job.params.title
    sizes = panel.numeric_column(job.params.bubble_by, "`bubble_by`") if job.params.bubble_by else None
    save(stacked_figure(panel, f"{title}: events for each subject"), job.output.stacked)
    save(bubble_figure(panel, sizes, f"{title}: subjects by their counts"), job.output.bubbles)
