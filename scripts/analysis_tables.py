from paneldpd.estimators import choose_estimator
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, read_json, read_stored_panel
from paneldpd.reports.tables import AnalysisTables

with current_job() as job:
    model = job.params.model
    reported = choose_estimator(job.params.gamma, Options(**model))
    like_the_paper = model.get("frailty") == "exponential" and model.get("baseline", "power") == "power"
    tables = AnalysisTables(
        title=job.params.title,
        name=job.wildcards.name,
        bootstrap=read_frame(job.input.bootstrap),
        goodness=read_frame(job.input.goodness),
        gammas=job.params.gammas,
        chosen=read_json(job.input.tuning)["chosen"] or {"reported": reported.gamma},
        events=read_stored_panel(job.input.panel).totals.sort_values(ascending=False, kind="stable").index.tolist(),
        zeta=job.params.zeta if like_the_paper else None,
        simulated=job.params.simulated,
    )
    for table, csv, tex in zip(tables.all(), job.output.csv, job.output.tex, strict=True):
        table.write(csv, tex)
