"""Let objects that hold a user's functions be copied and pickled, even if those are lambdas."""

from typing import Self


class Portable:
    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        from joblib import wrap_non_picklable_objects as wrap

        members = vars(self).items()
        return {name: wrap(item, False) if callable(item) else item for name, item in members}
