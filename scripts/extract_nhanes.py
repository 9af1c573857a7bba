from paneldpd.files import write_csv
from paneldpd.paper.nhanes.extraction import fractures, illness_by_activity
from paneldpd.paper.nhanes.files import read_survey_file
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    files = {
        name: read_survey_file(getattr(job.input, name), checksum) for name, checksum in job.params.checksums.items()
    }
    panel, exclusions = fractures(files["P_OSQ"], files["P_PAQ"], files["P_DEMO"])
    write_csv(panel, job.output.fractures)
    write_csv(exclusions, job.output.exclusions)
    write_csv(illness_by_activity(files["HSQ_J"], files["PAQ_J"]), job.output.illness)
