"""This package makes the tables, listings and figures. Start at `report`.

`results` picks out what is to be shown, and `text` words it. The builders in `overview`, `tables`, `figures` and
`plan` lay it out as the plain data of `model`, which `render` draws. `datasets` and `ars` serve other programs.
"""
