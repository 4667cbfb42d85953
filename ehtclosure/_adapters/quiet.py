"""ehtim, without its banner and progress prints."""

import contextlib
import io


def silenced() -> contextlib.AbstractContextManager[object]:
    return contextlib.redirect_stdout(io.StringIO())


with silenced():
    import ehtim

__all__ = ["ehtim", "silenced"]
