"""Tables, listings and figures.

`results` picks out what is to be shown, `text` words it, and the builders in `tables` and `figures` lay it out as the
plain data of `model`. `report` calls the builders in the order of schemas/outputs.py, and `render` draws the outcome.
"""
