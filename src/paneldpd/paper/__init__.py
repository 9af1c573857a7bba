"""The study of Goswami and Mondal: its scenarios, claims, tables, figures and page."""
