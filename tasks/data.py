"""These tasks read and validate data."""

from rtbmi.schemas.findings import InputError
from rtbmi.sources.adam.prepare import prepare
from rtbmi.sources.extract import Extract, read_data
from rtbmi.sources.settings.study_file import StudyFile
from rtbmi.tasks.step import Step, retrying


def read(file: StudyFile, settle: float = 0) -> Extract:
    """Read the study's data in a task that is never cached, since only reading can tell whether they have changed."""
    from prefect import Task  # a run that is wholly cached needs only VALIDATE
    from prefect.cache_policies import NO_CACHE

    def run() -> Extract:
        try:
            return read_data(file, settle=settle)
        except InputError as error:
            raise error.without_data() from None

    return Task(run, name="read", cache_policy=NO_CACHE, persist_result=False, **retrying())()


VALIDATE = Step("validate", prepare, ("methods", "sources"))
