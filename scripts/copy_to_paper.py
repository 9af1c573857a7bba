"""Copy an analysis's Tables 7 to 11 and Figures 3 and 4 to where the rest of the paper is."""

import shutil

from paneldpd.files import atomically
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    for original, copy in zip(job.input.originals, job.output.copies, strict=True):
        with atomically(copy) as scratch:
            shutil.copyfile(original, scratch)
