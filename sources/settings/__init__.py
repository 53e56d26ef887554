"""Study files, design files and the paper's scenarios, each to its validated schema."""
