"""Turn the survey's files into a panel of fractures, and a table of illness by activity."""

from paneldpd.files import write_csv
from paneldpd.paper.nhanes.extraction import fractures, illness_by_activity
from paneldpd.paper.nhanes.files import read_survey_file
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    files = {}
    for name, checksum in job.params.checksums.items():
        files[name] = read_survey_file(getattr(job.input, name), checksum)
    panel, exclusions = fractures(bones=files["P_OSQ"], activity=files["P_PAQ"], people=files["P_DEMO"])
    illness = illness_by_activity(health=files["HSQ_J"], activity=files["PAQ_J"])
    write_csv(panel, job.output.fractures)
    write_csv(exclusions, job.output.exclusions)
    write_csv(illness, job.output.illness)
