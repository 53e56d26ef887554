"""From estimates to intervals and conclusions: Rubin's rules, resampling and tipping points."""
