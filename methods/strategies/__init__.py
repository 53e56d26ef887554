"""A strategy says what is assumed of a subject after the last observed visit.

`strategy` defines one, `registry` lists them all, and `assignment` decides who gets which from the events that
`kinds_of_event` merges. Each other file holds one family. See docs/specification.md, "Strategies".
"""
