"""The mixed model for repeated measures (MMRM), which imputes nothing.

Subject i's responses are normal, with mean Xᵢβ and the rows and columns of one Σ(θ) for the visits that were observed.
Wᵢ is the inverse of that covariance, with zeros at the other visits, and Φ = (X'WX)⁻¹. Start at `analysis`.

Shapes use these letters too:

    G  patterns of observed visits      p  coefficients, β
    m  columns of a subject's terms     q  covariance parameters, θ
"""
