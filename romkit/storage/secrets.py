"""Keeping passwords and keys out of messages, saved settings and MLflow."""

import re

HIDDEN = "***"

_SECRET = r"\w*(?:password|passwd|pwd|secret|token|apikey|(?<![a-z])key|(?<![a-z])sig)(?:_id|\d*)"
_VALUE = r"""(?:"[^"]*"|'[^']*'|[^\s&;,}'"]+)"""


def redact(text: str) -> str:
    """`text` without the passwords and keys that its URLs, assignments and mappings carry."""
    text = re.sub(r"(://[^/\s:@]*):\S*@", rf"\1:{HIDDEN}@", text)
    text = re.sub(r"(https?://)[^/\s:@]+@", rf"\1{HIDDEN}@", text)
    return re.sub(rf"(?i)(\b{_SECRET}=|[{{,] *{_SECRET} *: *){_VALUE}", rf"\1{HIDDEN}", text)


def is_secret(name: str) -> bool:
    """Whether a setting of this name holds a password or a key."""
    return bool(re.fullmatch(_SECRET, name, re.IGNORECASE))
