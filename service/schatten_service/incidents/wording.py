"""What a notice says of an incident."""

from schatten_service.incidents.incident import Event, Incident
from schatten_service.notices.notice import Notice, clipped
from schatten_sketches.timeline.times import written

PARTNERS, LONGEST_KEY = 5, 60  # that a notice names; and characters of a key in its title or among those


def notice_of(incident: Incident, event: Event, matrix: str) -> Notice:
    lead, is_end = incident.lead, event in ("resolved", "deleted")
    culprit = "" if lead.key is None else f" {'of' if lead.type == 'drop' or lead.side == 'col' else 'by'} {lead.key}"
    title = f"{lead.type}{clipped(culprit, LONGEST_KEY)} in {matrix}"
    if is_end:
        lines = [_ending(incident, event), f"It was: {lead.summary}"]
    else:
        partners = [clipped(str(key), LONGEST_KEY) for key in lead.partners if key is not None][:PARTNERS]
        lines = [lead.summary] + [f"With: {', '.join(partners)}"] * bool(partners and lead.type != "drop")
        lines.append(f"Since {written(incident.start)}, with a score of {incident.score:.1f}")
    prefix = "Resolved: " if is_end else "Again: " if event == "reopened" else ""
    return Notice(
        incident.id, is_end, prefix + title, lines, f"#{matrix}?incident={incident.id}" * (event != "deleted")
    )


def _ending(incident: Incident, event: Event) -> str:
    if event == "deleted":
        return "Its matrix was deleted"
    if incident.is_resolved_by_hand:
        return "It was resolved by hand"
    if incident.is_withdrawn:
        return "Its findings were withdrawn, by later updates or a new setting"
    return f"It ended at {written(incident.end or 0)}"
