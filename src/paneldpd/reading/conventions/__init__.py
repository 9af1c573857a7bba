"""What people and standards mean by their names and labels: CDISC's ADaM, "Week 4", and months in words."""
