"""The options of `read_series` that a saved model holds, with their types."""

READING = {
    "time": str,
    "run": str,
    "columns": str,
    "missing": list,
    "encoding": str,
    "separator": str,
    "decimal": str,
    "date_order": str,
    "header": bool,
    "skip": int,
    "sheet": str,
    "blank_rows": str,
    "names": str,
    "values": str,
    "across": bool,
    "header_rows": int,
    "variable": str,
}
