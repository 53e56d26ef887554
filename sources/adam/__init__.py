"""Tables to a validated trial. `prepare` takes these steps in order, and a `Validation` gathers what they find.

1. `wide`, `columns`: wide data become a BDS, and the columns that the analysis reads must be there.
2. `records.parameters`: the rows of the outcome, and of each ancillary parameter.
3. `subjects.population`: who is analysed.
4. `records.candidates`: their rows become records, which must not be imputed already.
5. `baseline.values`: each subject's baseline.
6. `records.observations`: `where` and DTYPE leave one observed value for each subject and visit.
7. `events.dates`, `ancillary`: the date of each subject's event, and steps 4 and 6 for the other parameters.
8. `subjects.arms`, `subjects.covariates`, `events.intercurrent`: each subject's arm, terms and event.
9. `baseline.change`: the values must be measurements, and not changes from baseline.
10. If nothing was an error, there is a `Trial`. `plausibility` and `events.disposition` add warnings and notes.
11. `carried`: what the imputed data keep of their source. `export_checks` says later whether they can be written.
12. `events.discontinuation`: who discontinued and when, for the report's figure.
13. `find_criteria`: the `criteria` by which another program can select the same subjects and rows.

The subpackages, from low to high, are `subjects`, `records`, and then `baseline` and `events` side by side.
"""
