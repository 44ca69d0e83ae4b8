"""A code's identity as one string, by which rows are counted and looked up."""

SEPARATOR = "\x1f"
CONDITION = "condition"  # the type of a row that is no other event


def condition_key(system: str | None, code: str) -> str:
    return f"{system}{SEPARATOR}{code}" if system else code


def row_key(row_type: str, system: str | None, code: str) -> str:
    """The key of a code of any type. A drug and a condition that have one code have different keys.

    >>> key = row_key("drug", None, "250")
    >>> type_of_key(key), system_and_code(key), type_of_key(row_key("condition", None, "250"))
    ('drug', (None, '250'), 'condition')
    """
    key = condition_key(system, code)
    return key if row_type == CONDITION else f"{SEPARATOR}{row_type}{SEPARATOR}{key}"


def type_of_key(key: str) -> str:
    return key.split(SEPARATOR)[1] if key.startswith(SEPARATOR) else CONDITION


def system_and_code(key: str) -> tuple[str | None, str]:
    system, _, code = key.rpartition(SEPARATOR)
    if system.startswith(SEPARATOR):
        _, _, system = system[1:].partition(SEPARATOR)
    return system or None, code


def check_code(code: str) -> None:
    if SEPARATOR in code or code.isspace():
        raise ValueError("code is blank or holds a control character")
