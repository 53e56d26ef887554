"""These modules tell whether settings and data can be analysed. Each check yields findings, and draws nothing."""
