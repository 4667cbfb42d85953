"""Follows a page of the manual in the current folder: ``python pages.py PAGE.md``.

That is also how the output and the pictures of a tutorial are made again.
"""

import re
import shlex
import sys
from pathlib import Path


def follow(page):
    """Runs its Python and its ``ehtclosure`` commands in order, and returns its variables."""
    from ehtclosure._cli.main import main

    variables = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            exec(compile(code, str(page), "exec"), variables)
        elif language == "sh":
            for arguments in re.findall(r"^ehtclosure (.*)", code, re.M):
                assert main(shlex.split(arguments, comments=True)) == 0, arguments
    return variables


if __name__ == "__main__":
    follow(Path(sys.argv[1]))
