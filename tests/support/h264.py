"""Writing H.264 bit by bit, for the streams that cameras make and x264 cannot."""

import re

CAMCORDER = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM"


def bits(value, count):
    return format(value, f"0{count}b")


def golomb(*values):
    return "".join(bits(value + 1, 2 * (value + 1).bit_length() - 1) for value in values)


def unit(kind, text):
    text += "1" + "0" * (-(len(text) + 1) % 8)
    payload = int(text, 2).to_bytes(len(text) // 8)
    return b"\0\0\0\1" + bytes([kind]) + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", payload)


def message(kind, content):
    return unit(6, "".join(bits(byte, 8) for byte in bytes([kind, len(content)]) + content))


def flat_slice(kind, head, blocks, level):
    """An intra slice of uncompressed grey blocks. `head` follows the parameter set's number."""
    text = golomb(0, 7, 0) + head + golomb(0)
    for _ in range(blocks):
        text += golomb(25)
        text += "0" * (-len(text) % 8) + bits(level, 8) * 256 + bits(128, 8) * 128
    return unit(kind, text)


def parameter_sets(layout, restrictions):
    """The headers of 32x32 frames at 25 a second, whose numbers have 8 bits."""
    main_profile = bits(77, 8) + bits(0, 8) + bits(30, 8) + golomb(0, 4)
    timing = "100001" + bits(1, 32) + bits(50, 32) + "1000"
    picture = golomb(0, 0) + "00" + golomb(0, 0, 0) + "000111000"
    return unit(0x67, main_profile + layout + timing + restrictions) + unit(0x68, picture)


def field_coded(count):
    """A stream in which each frame is two pictures, one for each field."""
    stream = parameter_sets(golomb(2, 1) + "0" + golomb(1, 0) + "0010", "0")
    for number in range(count):
        for field in "01":
            is_first = number == 0 and field == "0"
            head = bits(number, 8) + "1" + field + (golomb(0) + "00" if is_first else "0")
            stream += flat_slice(0x65 if is_first else 0x61, head, 2, 40 + 3 * number)
    return stream


def camcorder_clip(dated, undated):
    """As in AVCHD, the keyframe is stored first and shown third, and only it has the date."""
    layout = golomb(0, 4, 1) + "0" + golomb(1, 1) + "110"
    stream = parameter_sets(layout, "11" + golomb(0, 0, 9, 9, 2, 3))
    stream += message(5, CAMCORDER + dated)
    stream += flat_slice(0x65, bits(0, 8) + golomb(0) + bits(0, 8) + "00", 4, 40)
    for order in (252, 254, 2, 4):
        stream += message(5, CAMCORDER + undated)
        stream += flat_slice(0x01, bits(1, 8) + bits(order, 8), 4, 60)
    return stream
