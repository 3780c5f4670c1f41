"""When a run must stop, and what its events do there.

switches.py finds the times at which a rate jumps or an event is due, and timetable.py keeps them
for a run. stops.py takes a run from one such time to the next, and schedule.py fires the events.
"""
