"""Incidents: the findings that belong to one event, with what a person has said of it.

Findings are pure functions of the windows. An incident is stored state above them.
"""
