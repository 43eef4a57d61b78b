"""Keeps the credentials in an address out of everything that is shown or stored."""

import re

# A secret may hold '/' and '@', so it runs to the last '@' before the query. A Path shortens '//' to '/'.
USER_INFO = re.compile(r"(?:(?<=://)|(?<=\bs3:/))(?:[^\s/:@?]*:[^\s?]*|[^\s/:@?]+)@")
_SECRET_PARAMETER = re.compile(
    r"([?&][\w.-]*(?:key|secret|token|password|credential|signature)[\w.-]*=)[^\s&'\"]*", re.I
)


def redacted(text: str) -> str:
    return _SECRET_PARAMETER.sub(r"\1***", USER_INFO.sub("", text)) if ":/" in text else text
