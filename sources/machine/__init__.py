"""These modules deal with the machine: its file system, its permissions, its fonts, its terminal and its signals.

No code outside this folder asks which system it runs on, or makes a call that only one system has.
"""
