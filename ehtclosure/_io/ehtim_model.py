"""The text that ehtim's ``Model.save_txt`` writes: each component's type, then its parameters.

ehtim reads those parameters by running them as Python. We read only plain values.
"""

from __future__ import annotations

import ast
import re
from typing import Any

from ehtclosure._errors import InputError

# How numpy prints its numbers and arrays, around values that are plain.
_WRAPPERS = re.compile(r"(np\.)*(array|(float|u?int|complex)\d+|longdouble)(?=\()|,\s*dtype=[\w.]+")


def is_ehtim_model(content: str) -> bool:
    return any(line.lstrip().startswith("{") for line in content.splitlines())


def parse_ehtim_model(content: str) -> list[tuple[str, dict[str, Any]]]:
    numbered = enumerate(map(str.strip, content.splitlines()), 1)
    lines = [(number, line) for number, line in numbered if line and not line.startswith("#")]
    if len(lines) % 2:
        raise InputError("this ehtim model does not have a type and parameters for each component")
    components = []
    for (_, kind), (number, text) in zip(lines[::2], lines[1::2], strict=True):
        try:
            parameters = ast.literal_eval(_WRAPPERS.sub("", text))
        except (ValueError, SyntaxError, TypeError, RecursionError):
            parameters = None
        if not isinstance(parameters, dict):
            raise InputError(f"line {number} does not hold the plain parameters of a component")
        components.append((kind, parameters))
    return components
