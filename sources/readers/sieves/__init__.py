"""The fast way through a large text file, most of whose rows are of parameters that are not analysed.

A sieve checks a block of lines with pyarrow, and finds each row's parameter. It refuses nothing and gives no cells: the
format's own reader reads the rows that are kept, and the whole of any block that the sieve cannot vouch for.
"""
