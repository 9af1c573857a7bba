"""Rows of counts → sound intervals: from visits, a schedule or exact event times."""
