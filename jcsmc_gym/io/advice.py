"""How messages name an option: as the keyword and as the flag."""


def option(keyword: str, value: str | None = None) -> str:
    flag = "--" + keyword.replace("_", "-")
    return f"{keyword}=True ({flag})" if value is None else f'{keyword}="{value}" ({flag} {value})'
