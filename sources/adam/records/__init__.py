"""The BDS's rows to one baseline for each subject, and one observed value for each subject and visit."""
