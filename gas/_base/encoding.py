"""Finding the encoding of a user's file: a table, an input deck or a solver's log."""

WINDOWS_1252 = "cp1252"
# An encoding is rejected only if this share of the text looks like noise. The default of 0.2
# rejects short tables with Greek names, and the zero bytes of misread UTF-16 score far above.
_NOISE_LIMIT = 1.0
# Almost any bytes are valid UTF-16, as Chinese. Digits and line ends make up to half of a real file
# in UTF-16 zero bytes, so it is considered only above this share of them.
_WIDE_ZEROS = 0.1


def encoding_of(data: bytes, code_page: str = WINDOWS_1252) -> str:
    """Name the encoding of `data`, which is taken to be the `code_page` unless it is Unicode.

    A byte-order mark decodes to U+FEFF, so encoding the text again gives the same bytes.
    """
    if data.isascii() and b"\0" not in data:  # most logs, for which the call costs more than a run
        return "utf_8"
    from charset_normalizer import from_bytes
    from charset_normalizer.utils import iana_name

    # Short tables are too short to tell code pages apart, so only one is offered. Of the encodings
    # that fit, the first is taken, since the library can rank mojibake above valid UTF-8.
    offered = ["utf_8", iana_name(code_page, strict=False)]
    if data.count(0) > _WIDE_ZEROS * len(data):
        offered += ["utf_32_le", "utf_32_be", "utf_16_le", "utf_16_be"]
    matches = from_bytes(data, cp_isolation=offered, threshold=_NOISE_LIMIT)
    return min((match.encoding for match in matches), key=offered.index, default=code_page)
