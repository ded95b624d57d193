"""Write R's text serialisation, for classes that rdata cannot write."""

import numpy as np


def chars(text):
    return f"262153\n{len(text)}\n{text}\n"


def pairs(entries):
    return "".join(f"1026\n1\n{chars(key)}{value}" for key, value in entries.items()) + "254\n"


def _vector(kind, items, attributes):
    attributes = {key.rstrip("_").replace("_", "."): value for key, value in attributes.items()}
    flags = kind + 512 * bool(attributes) + 256 * ("class" in attributes)
    return f"{flags}\n{len(items)}\n{''.join(items)}{pairs(attributes) if attributes else ''}"


def numbers(*values, **attributes):
    return _vector(14, [f"{value!r}\n" for value in values], attributes)


def integers(*values, **attributes):
    return _vector(13, [f"{value}\n" for value in values], attributes)


def integer64(*values):
    return numbers(
        *np.array(values, dtype=np.int64).view(float).tolist(), class_=words("integer64")
    )


def words(*texts):
    return _vector(16, list(map(chars, texts)), {})


def items(*values, **attributes):
    return _vector(19, values, attributes)


def data_frame(classes=("data.frame",), **columns):
    return items(*columns.values(), names=words(*columns), class_=words(*classes))


def rds(content):
    return f"A\n2\n262400\n131840\n{content}"


def rdata_file(**objects):
    return "RDA2\n" + rds(pairs(objects))
