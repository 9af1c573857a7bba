"""What is minimised. Each module opens with its objective in plain NumPy, to which tests hold the fast code."""

from paneldpd.core.objectives.count_dpd import CountDPD
from paneldpd.core.objectives.interface import Objective
from paneldpd.core.objectives.subject_dpd import SubjectDPD

BY_UNIT: dict[str, type[Objective]] = {"subject": SubjectDPD, "count": CountDPD}
