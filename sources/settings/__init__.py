"""These modules read study files, design files and the paper's scenarios into their validated schemas."""
